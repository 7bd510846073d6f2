"""The memory model: the peak memory that loading and running a span of layers adds to a worker.

A shard holds its weights and the runtime's state for each layer. On top of that comes the larger
of two peaks that never coincide: the copies made while the shard loads, and the tensors and
scratch space of its most demanding layer. Messages in the worker's queue are not counted here.
"""

from collections.abc import Iterator
from itertools import accumulate, islice

from shardpipe.api.summary import StepSummary
from shardpipe.units import KIB, MIB

CODE_BYTES = 10 * MIB
"""ONNX Runtime's code, which is paged in on first use."""

SESSION_BYTES = 2 * MIB
"""An empty ONNX Runtime session and its threads."""

EXTRA_SESSION_BYTES = 256 * KIB
"""Each further session on a node, if it shares the first session's arena."""

OPERATOR_BYTES = 6 * KIB
"""An operator's graph node, kernel and execution plan, which are too small to measure singly."""

ARENA_FACTOR = 1.5
"""The size of a shard's arena over that of the tensors in it. Its gaps stay resident."""


class Footprint:
    """The memory of any span of one step's layers, with mapped or with prepacked weights."""

    def __init__(self, step: StepSummary, packed: bool) -> None:
        self._step = step
        self._packed = packed
        self._live_bytes = _live_bytes(step)

    def added_bytes_from(self, start: int) -> Iterator[int]:
        """Yield the memory of the spans of 1, 2, 3... layers that begin at `start`.

        Stops at a layer that was not measured in this mode. A span never needs less memory than
        a span that it contains.
        """
        sizes, packed = self._step.weights, self._packed
        factor = ARENA_FACTOR if self._step.has_arena else 1
        counted: set[str] = set()
        held, to_prepack, loading, running = CODE_BYTES + SESSION_BYTES, 0, 0, 0
        for index in range(start, len(self._step.layers)):
            layer = self._step.layers[index]
            cost = layer.packed if packed else layer.mapped
            if cost is None:
                return
            for name in layer.weights:
                # Layers share a mapped weight, but each prepacks its own copy.
                if packed or name not in counted:
                    counted.add(name)
                    held += sizes[name]
            held += cost.kept_bytes  # The runtime's state for this layer.
            to_prepack += cost.staged_bytes  # Original weights, held until the shard has loaded.
            loading = max(loading, cost.load_bytes)
            running = max(running, self._live_bytes[index] + cost.run_bytes)
            yield held + max(to_prepack + loading, int(factor * running))

    def running_bytes(self, start: int, stop: int) -> int:
        """Return the peak of tensors and scratch space while the layers start..stop-1 run."""
        layers = self._step.layers[start:stop]
        costs = ((layer.packed if self._packed else None) or layer.mapped for layer in layers)
        pairs = zip(self._live_bytes[start:stop], costs, strict=True)
        return int(ARENA_FACTOR * max(live_bytes + cost.run_bytes for live_bytes, cost in pairs))


def added_bytes(step: StepSummary, start: int, stop: int, packed: bool) -> int | None:
    """Return the memory of the layers start..stop-1, or None if one lacks that measurement."""
    sizes = Footprint(step, packed).added_bytes_from(start)
    return next(islice(sizes, stop - start - 1, None), None)


def _live_bytes(step: StepSummary) -> list[int]:
    """Return the size of the tensors that are live while each layer runs, its own included."""
    first_use: dict[str, int] = {}
    last_use: dict[str, int] = {}
    for index, layer in enumerate(step.layers):
        for name in (*layer.inputs, *layer.outputs):
            first_use.setdefault(name, index)
            last_use[name] = index
    for output in step.signature.outputs:
        last_use[output.name] = len(step.layers) - 1
    changes = [0] * (len(step.layers) + 1)  # A difference array: its prefix sums are the sizes.
    for name, index in first_use.items():
        changes[index] += step.tensors[name].size_bytes
        changes[last_use[name] + 1] -= step.tensors[name].size_bytes
    return list(accumulate(changes[:-1]))
