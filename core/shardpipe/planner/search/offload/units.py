"""The chain as units that are small enough for a turn: whole layers, and slices of large ones."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from shardpipe.memory_model import CODE_BYTES, EXTRA_SESSION_BYTES, SESSION_BYTES
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.model.shard_candidates import RewriteCache
from shardpipe.splits.shard_costs import ShardCandidate, computed_constant_bytes
from shardpipe.splits.slicing import Slicing, slicing
from shardpipe.splits.split import Segment
from shardpipe.splits.weights.row_slicing import lookups
from shardpipe.units import KIB

_ROW_BYTES = 64 * KIB
"""Reading one row of a table from its own place on a disk takes as long as this much in a run."""


class Unit(NamedTuple):
    layer: int
    weight_bytes: int
    read_bytes: int
    """What reloading it costs a request: its weights, or less if they are only looked up."""
    seconds: float
    piece: ShardCandidate | None = None
    """If it is not the whole layer."""
    running_bytes: int = 0
    """The tensors and scratch space of that piece."""
    split: str | None = None
    """What made that piece: a key of `registry.REWRITES`."""

    @property
    def is_by_row(self) -> bool:
        return self.read_bytes < self.weight_bytes


def units_of(
    workshop: RewriteCache, turn_bytes: int, named: Sequence[str], width: int
) -> list[Unit]:
    """The `named` splits take the layers that they apply to in rotation, in `width` slices."""
    chain, units, count = workshop.chain, list[Unit](), 0
    for index in range(len(chain)):
        whole, step = _whole(chain, index), chain.step_of(index)
        splitter, own = chain.splitters[step], index - chain.offsets[step]
        keys = (named[(count + offset) % len(named)] for offset in range(len(named)))
        if how := next(filter(None, (slicing(splitter, own, turn_bytes, [k]) for k in keys)), None):
            how, count = (
                how._replace(slices=min(how.most, -(-how.slices // width) * width)),
                count + 1,
            )
        elif whole.weight_bytes + _computed_bytes(chain, index) > turn_bytes:
            how = slicing(splitter, own, turn_bytes)
        units += _slices(workshop, whole, how) if how and how.slices > 1 else [whole]
    return units


def _computed_bytes(chain: LayerChain, index: int) -> int:
    step = chain.steps[chain.step_of(index)]
    return computed_constant_bytes(step, chain.layers[index]) if step.metadata else 0


def _whole(chain: LayerChain, index: int) -> Unit:
    layer, step = chain.layers[index], chain.steps[chain.step_of(index)]
    weight_bytes = read_bytes = sum(step.weights[name] for name in layer.weights)
    if step.metadata and not _computed_bytes(chain, index):
        for weights, rows in lookups(step.metadata, range(layer.start, layer.stop)):
            table_bytes = sum(step.weights[name] for name in weights)
            read_bytes -= max(0, table_bytes - rows * _ROW_BYTES)
    return Unit(index, weight_bytes, max(0, read_bytes), float(chain.least_seconds[index]))


def _slices(workshop: RewriteCache, whole: Unit, how: Slicing) -> Iterator[Unit]:
    """The layer is split as for that many nodes, and each of their pieces is a unit."""
    members, shares = tuple(range(how.slices)), (1.0,) * how.slices
    segment = Segment(whole.layer, whole.layer + 1, members, how.split, shares)
    peaks = Counter[int]()
    for piece in workshop.run((segment,), packed=frozenset()).parts:
        # A piece's figure is what it adds to the peak of its member's earlier ones.
        peaks[piece.member] += int(piece.memory_bytes) - piece.weight_bytes - EXTRA_SESSION_BYTES
        yield Unit(
            whole.layer,
            piece.weight_bytes,
            piece.weight_bytes * whole.read_bytes // max(1, whole.weight_bytes),
            piece.seconds,
            piece,
            peaks[piece.member] - CODE_BYTES - SESSION_BYTES,
            how.split,
        )
