"""Trials of consecutive operators of one model, each in a session of its own."""

import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

from onnx import ModelProto

from shardpipe.api.plan import ModelPart
from shardpipe.api.summary import Layer
from shardpipe.api.tensor import SizedTensor, TensorType
from shardpipe.arrays import Arrays
from shardpipe.graph.ir.prepared import PreparedGraph, Span
from shardpipe.graph.rewrite.assemble import assemble
from shardpipe.graph.rewrite.extract import extract
from shardpipe.models.cache import unwritable
from shardpipe.profile.memory_meter import Budget, Growth
from shardpipe.profile.trial import Trial, run_trial
from shardpipe.runtime.session import Session, open_unpacked


@dataclass(frozen=True)
class Bench:
    graph: PreparedGraph
    directory: Path
    threads: int
    budget: Budget

    def weight_bytes(self, span: Span) -> int:
        return sum(self.graph.weights[name] for name in span.weights)

    def built(self, span: Span, tensors: Mapping[str, SizedTensor]) -> AbstractContextManager[Path]:
        """The span as a model file, with the input types that a shard would have."""
        types = [tensors[name].type for name in span.inputs]
        return self._saved(extract(self.graph, span.start, span.stop, types, span.outputs))

    def built_piece(self, part: ModelPart) -> AbstractContextManager[Path]:
        return self._saved(
            assemble(self.graph, self.directory, part.edits, part.inputs, part.outputs)
        )

    @contextmanager
    def _saved(self, model: ModelProto) -> Iterator[Path]:
        try:
            with tempfile.NamedTemporaryFile(dir=self.directory, prefix=".trial-") as file:
                file.write(model.SerializeToString())
                file.flush()
                yield Path(file.name)
        except OSError as error:
            raise unwritable(self.directory, error) from error

    def run(self, file: Path, values: Arrays, packed: bool, runs: int) -> Trial:
        return run_trial(
            lambda: Session(file, self.threads, packed), values, runs, self.threads, self.budget
        )

    def rewritten_bytes(self, file: Path) -> int:
        """The copies of weights that the optimizers make before anything is packed."""
        with self.budget.enforced():
            growth = Growth()
            _session = open_unpacked(file)
            return growth.now_bytes()


def last_readers(layers: Sequence[Span | Layer], outputs: Iterable[TensorType]) -> dict[str, int]:
    """For each tensor, the operator from which on it is no longer needed."""
    needed_until = {name: layer.stop for layer in layers for name in layer.inputs}
    return needed_until | {output.name: sys.maxsize for output in outputs}


def still_needed(values: Arrays, needed_until: Mapping[str, int], position: int) -> Arrays:
    return {name: v for name, v in values.items() if needed_until.get(name, 0) > position}
