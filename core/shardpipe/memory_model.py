"""The most memory that loading and running consecutive layers adds to a worker.

A shard holds its weights and what the runtime keeps for each layer. On top of that comes the
larger of two peaks that never coincide: the copies made while it loads, and the tensors and
scratch space of its hungriest layer. Messages in the worker's queue are not counted here.
"""

from collections.abc import Iterator
from itertools import accumulate, islice

from shardpipe.api.summary import StepSummary
from shardpipe.units import KIB, MIB

CODE_BYTES = 10 * MIB
"""The runtime's code, which is paged in as it is first used."""

SESSION_BYTES = 2 * MIB
"""An empty session and its threads."""

PIECE_BYTES = 256 * KIB
"""Each further session of a node that shares the first one's arena."""

OPERATOR_BYTES = 6 * KIB
"""A node, its kernel and its plan: too little to measure one at a time."""

ARENA_FACTOR = 1.5
"""A shard's tensors lie in an arena, whose gaps stay resident."""


class Footprint:
    """The figures for every run of one step's layers, in one way of loading them."""

    def __init__(self, step: StepSummary, packed: bool) -> None:
        self._step = step
        self._packed = packed
        self._live_bytes = _live_bytes(step)

    def added_bytes_from(self, first: int) -> Iterator[int]:
        """For last = first, first + 1 and so on, up to a layer that was not measured this way.

        The figure never falls as the run grows at either end.
        """
        sizes, packed = self._step.weights, self._packed
        factor = ARENA_FACTOR if self._step.has_arena else 1
        mapped: set[str] = set()
        held, staged, loading, running = CODE_BYTES + SESSION_BYTES, 0, 0, 0
        for index in range(first, len(self._step.layers)):
            layer = self._step.layers[index]
            cost = layer.packed if packed else layer.mapped
            if cost is None:
                return
            for name in layer.weights:
                # Layers share a mapped weight, but each packs a copy of its own.
                if packed or name not in mapped:
                    mapped.add(name)
                    held += sizes[name]
            held += cost.kept_bytes
            staged += cost.staged_bytes
            loading = max(loading, cost.load_bytes)
            running = max(running, self._live_bytes[index] + cost.run_bytes)
            yield held + max(staged + loading, int(factor * running))

    def running_bytes(self, first: int, stop: int) -> int:
        """The tensors and scratch space of the hungriest of the layers first..stop-1."""
        layers = self._step.layers[first:stop]
        costs = ((layer.packed if self._packed else None) or layer.mapped for layer in layers)
        pairs = zip(self._live_bytes[first:stop], costs, strict=True)
        return int(ARENA_FACTOR * max(live_bytes + cost.run_bytes for live_bytes, cost in pairs))


def added_bytes_from(step: StepSummary, first: int, packed: bool) -> Iterator[int]:
    """As `Footprint.added_bytes_from`. Keep a `Footprint` to ask for many values of `first`."""
    return Footprint(step, packed).added_bytes_from(first)


def added_bytes(step: StepSummary, first: int, last: int, packed: bool) -> int | None:
    """For the layers first..last inclusive. None if one of them was not measured packed."""
    return next(islice(added_bytes_from(step, first, packed), last - first, None), None)


def _live_bytes(step: StepSummary) -> list[int]:
    """For each layer, the tensors that exist while it runs, its own included."""
    born: dict[str, int] = {}
    last_used: dict[str, int] = {}
    for index, layer in enumerate(step.layers):
        for name in (*layer.inputs, *layer.outputs):
            born.setdefault(name, index)
            last_used[name] = index
    for output in step.signature.outputs:
        last_used[output.name] = len(step.layers) - 1
    changes = [0] * (len(step.layers) + 1)
    for name, index in born.items():
        changes[index] += step.tensors[name].size_bytes
        changes[last_used[name] + 1] -= step.tensors[name].size_bytes
    return list(accumulate(changes[:-1]))
