"""Opening a shard's program as a function from arrays to arrays. Never imports onnx."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from shardpipe.api.flow import Gate
from shardpipe.api.plan import ModelPart, OffloadedProgram, Program, model_parts
from shardpipe.api.value import fingerprint
from shardpipe.arrays import Arrays
from shardpipe.models.cache import ModelCache
from shardpipe.runtime.gate import run_gate
from shardpipe.runtime.heap import map_large_blocks

PART_PREFIX = "part-"


def part_file(cache: ModelCache, part: ModelPart) -> Path:
    """It lies beside the weights, since the runtime maps no file outside a model's folder."""
    name = fingerprint(part.start, part.stop, part.inputs, part.outputs, part.edits)
    return cache.directory(part.digest) / f"{PART_PREFIX}{name}.onnx"


def is_built(cache: ModelCache, program: Program) -> bool:
    return all(part_file(cache, part).exists() for part in model_parts(program))


def open_program(cache: ModelCache, program: Program, threads: int) -> Callable[[Arrays], Arrays]:
    """Load a program that is built. Dropping the result frees it."""
    if isinstance(program, Gate):
        return partial(run_gate, program)
    # Imported on demand: building a part needs neither, and most workers need only one.
    if isinstance(program, ModelPart):
        from shardpipe.runtime.session import Session

        file = part_file(cache, program)
        return Session(file, threads, program.packed, shares_arena=bool(program.edits))
    if isinstance(program, OffloadedProgram):
        from shardpipe.runtime.offload import OffloadRunner

        return OffloadRunner(
            program, [part_file(cache, turn.part) for turn in program.chunks], threads
        )
    from shardpipe import ops

    map_large_blocks()
    return ops.open_operation(
        program.step, cache.original(program.digest) if program.digest else None
    )
