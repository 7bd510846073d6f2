"""Runs trials on spans of one model's operators, each span in its own session."""

import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from onnx import ModelProto

from shardpipe.api.plan import ModelPart
from shardpipe.api.summary import Layer
from shardpipe.api.tensor import SizedTensor, TensorType
from shardpipe.arrays import Arrays
from shardpipe.graph.ir.prepared import OperatorSpan, PreparedGraph
from shardpipe.graph.rewrite.shard_model import assemble, extract
from shardpipe.memory_model import CODE_BYTES, Footprint
from shardpipe.models.cache import write_error
from shardpipe.profile.meter import Budget, Growth, Trial, run_trial
from shardpipe.runtime.session import Session, open_without_prepacking


@dataclass(frozen=True)
class SpanRunner:
    """Builds temporary models from a prepared graph, and runs them within a memory budget."""

    graph: PreparedGraph
    directory: Path
    threads: int
    budget: Budget

    def weight_bytes(self, span: OperatorSpan) -> int:
        return sum(self.graph.weights[name] for name in span.weights)

    def model(
        self, span: OperatorSpan, tensors: Mapping[str, SizedTensor]
    ) -> AbstractContextManager[Path]:
        """Write a span to a temporary model file, with the input types that a shard would have."""
        types = [tensors[name].type for name in span.inputs]
        return self._temporary_file(extract(self.graph, span.start, span.stop, types, span.outputs))

    def part_model(self, part: ModelPart) -> AbstractContextManager[Path]:
        return self._temporary_file(
            assemble(self.graph, self.directory, part.edits, part.inputs, part.outputs)
        )

    @contextmanager
    def _temporary_file(self, model: ModelProto) -> Iterator[Path]:
        try:
            with tempfile.NamedTemporaryFile(dir=self.directory, prefix=".trial-") as file:
                file.write(model.SerializeToString())
                file.flush()
                yield Path(file.name)
        except OSError as error:
            raise write_error(self.directory, error) from error

    def run(self, file: Path, values: Arrays, packed: bool, runs: int) -> Trial:
        return run_trial(
            lambda: Session(file, self.threads, packed), values, runs, self.threads, self.budget
        )

    def optimizer_copy_bytes(self, file: Path) -> int:
        """Measure the copies of weights that graph optimizers make before prepacking."""
        with self.budget.enforced():
            growth = Growth()
            _session = open_without_prepacking(file)
            return growth.now_bytes()


def spans_that_fit(footprint: Footprint, start: int, free_bytes: float) -> Iterator[int]:
    """Yield the predicted bytes of 1, 2, 3... layers from `start`, for as long as they fit."""
    limit_bytes = free_bytes + CODE_BYTES  # Predictions include code that is already resident.
    return takewhile(lambda size: size <= limit_bytes, footprint.added_bytes_from(start))


def last_uses(
    layers: Sequence[OperatorSpan | Layer], outputs: Iterable[TensorType]
) -> dict[str, int]:
    """Map each tensor to the operator index from which it is no longer needed (liveness)."""
    last_use = {name: layer.stop for layer in layers for name in layer.inputs}
    return last_use | {output.name: sys.maxsize for output in outputs}


def live_values(values: Arrays, last_use: Mapping[str, int], position: int) -> Arrays:
    return {name: v for name, v in values.items() if last_use.get(name, 0) > position}
