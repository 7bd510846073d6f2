"""The protocol for running a plan's programs, and the registry of its implementations.

To add a program, add its type to `api.plan.Program` and a `ProgramRuntime` to `_RUNTIMES`. Idle
workers import this module, so numpy and ONNX Runtime are imported only inside methods.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, TypeVar

from shardpipe.api import plan
from shardpipe.api.flow import Gate
from shardpipe.api.graph_edits import Crop, Region
from shardpipe.api.value import fingerprint
from shardpipe.models.cache import ModelCache
from shardpipe.runtime.heap import map_large_blocks

if TYPE_CHECKING:
    from shardpipe.arrays import Arrays

PART_PREFIX = "part-"
_P = TypeVar("_P", bound=plan.Program)


class LoadedProgram(Protocol):
    """A program that is ready to run. Dropping the last reference releases its memory."""

    def __call__(self, inputs: Arrays, /) -> Arrays: ...
    def run_batch(self, requests: Sequence[Arrays]) -> list[Arrays]: ...


class ProgramRuntime(ABC, Generic[_P]):
    """All that a worker needs to know about one type of program."""

    def __init__(self, program: _P) -> None:
        self.program = program

    @abstractmethod
    def open(self, cache: ModelCache, threads: int) -> LoadedProgram: ...

    def parts(self) -> Sequence[plan.ModelPart]:
        """The model parts whose files must be built before `open`."""
        return ()

    def input_regions(self) -> dict[str, Region]:
        """The inputs of which the program takes only a region. The sender cuts it out."""
        return {}

    def may_block(self, shard: plan.Shard) -> bool:
        """Whether a run may wait for I/O, and so must never be on the event loop."""
        return False

    def batch_policy(
        self, shard: plan.Shard, planned: plan.BatchPolicy | None
    ) -> plan.BatchPolicy | None:
        """The limits on a batch, given those that the plan sets. None disables batching."""
        return planned

    def can_batch(self, first: Arrays, other: Arrays) -> bool:
        """Whether two requests may be in one `run_batch`."""
        return True


class _ModelRuntime(ProgramRuntime[plan.ModelPart]):
    def open(self, cache: ModelCache, threads: int) -> LoadedProgram:
        from shardpipe.runtime.session import Session

        part = self.program
        # A part with edits belongs to a split layer. A node has many, so they share one arena.
        return Session(part_file(cache, part), threads, part.packed, shares_arena=bool(part.edits))

    def parts(self) -> Sequence[plan.ModelPart]:
        return [self.program]

    def input_regions(self) -> dict[str, Region]:
        return {edit.name: edit.region for edit in self.program.edits if isinstance(edit, Crop)}

    def can_batch(self, first: Arrays, other: Arrays) -> bool:
        from shardpipe.runtime.batches import can_stack

        return can_stack(first, other)


class _OffloadRuntime(ProgramRuntime[plan.OffloadedProgram]):
    def open(self, cache: ModelCache, threads: int) -> LoadedProgram:
        from shardpipe.runtime.programs.offload import OffloadRunner

        files = [part_file(cache, part) for part in self.parts()]
        regions = [runtime_for(part).input_regions() for part in self.parts()]
        return OffloadRunner(self.program, files, regions, threads)

    def parts(self) -> Sequence[plan.ModelPart]:
        return [chunk.part for chunk in self.program.chunks]

    def may_block(self, shard: plan.Shard) -> bool:
        return bool(shard.offloaded_bytes)

    def batch_policy(self, shard: plan.Shard, planned: plan.BatchPolicy | None) -> plan.BatchPolicy:
        """Batch from 2 requests up, since they share each read from disk. Each is run singly."""
        limits = self.program.max_requests, self.program.input_bytes
        return plan.BatchPolicy(shard.id, 2, *limits, memory_bytes=0, once_factor=0, each_factor=1)


class _OperationRuntime(ProgramRuntime[plan.OperationCall]):
    def open(self, cache: ModelCache, threads: int) -> LoadedProgram:
        from shardpipe.ops.registry import operation_of

        map_large_blocks()
        file = cache.original(self.program.digest) if self.program.digest else None
        return _LoadedFunction(operation_of(self.program.step).open(file))


class _GateRuntime(ProgramRuntime[Gate]):
    def open(self, cache: ModelCache, threads: int) -> LoadedProgram:
        from shardpipe.runtime.programs.gate import run_gate

        return _LoadedFunction(partial(run_gate, self.program))


class _LoadedFunction(NamedTuple):
    function: Callable[[Arrays], Arrays]

    def __call__(self, inputs: Arrays) -> Arrays:
        return self.function(inputs)

    def run_batch(self, requests: Sequence[Arrays]) -> list[Arrays]:
        return list(map(self.function, requests))


_RUNTIMES: dict[type[plan.Program], type[ProgramRuntime[Any]]] = {
    plan.ModelPart: _ModelRuntime,
    plan.OffloadedProgram: _OffloadRuntime,
    plan.OperationCall: _OperationRuntime,
    Gate: _GateRuntime,
}


def runtime_for(program: plan.Program) -> ProgramRuntime[Any]:
    return _RUNTIMES[type(program)](program)


def open_program(cache: ModelCache, program: plan.Program, threads: int) -> LoadedProgram:
    return runtime_for(program).open(cache, threads)


def is_built(cache: ModelCache, program: plan.Program) -> bool:
    return all(part_file(cache, part).exists() for part in runtime_for(program).parts())


def part_file(cache: ModelCache, part: plan.ModelPart) -> Path:
    """A part's ONNX file. It is beside the weights: ONNX Runtime maps no file in another folder."""
    name = fingerprint(part.start, part.stop, part.inputs, part.outputs, part.edits)
    return cache.directory(part.digest) / f"{PART_PREFIX}{name}.onnx"
