"""The moves of the local search over groups: small changes to their segments and members."""

from collections.abc import Iterator
from itertools import pairwise, permutations

from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.model.layout import Layout, Placement, used_nodes, with_stage
from shardpipe.planner.model.shard_candidates import Segments
from shardpipe.planner.search.tensor_parallel.group_fitting import GroupFitter
from shardpipe.planner.search.tensor_parallel.group_profile import GroupProfile, Replicas
from shardpipe.planner.search.tensor_parallel.split_selection import SplitOptions
from shardpipe.splits.split import Segment

_FEW_LAYERS = 8
"""In a stage of up to this many layers, every single layer is tried with every split."""
_SMALL_GROUP = 3
"""A size with three uses: a group is offered idle nodes to reach it (always at least one), all
subsets and orders of members are tried up to it, and only this many may take an unsplit span."""


def as_one_group(layout: Layout, chain: LayerChain) -> Layout:
    """Merge single-node stages into one group, so that the local search can split their layers."""
    segments = tuple(
        Segment(start, stop, (member,))
        for member, stage in enumerate(layout)
        for _, start, stop in chain.spans(stage.start, stage.stop)
    )
    return (Placement(0, layout[-1].stop, tuple(used_nodes(layout)), frozenset(), segments),)


def group_moves(layout: Layout, fitter: GroupFitter) -> Iterator[Layout]:
    """Yield the layouts that are one move away. A stage with one group may recruit idle nodes."""
    idle = [node for node in fitter.problem.cluster.by_speed if node not in used_nodes(layout)]
    for index, stage in enumerate(layout):
        if not stage.segments:
            continue
        replicas: Replicas = stage.replicas
        if len(replicas) == 1:
            replicas = [(*stage.nodes, *idle[: max(1, _SMALL_GROUP - stage.width)])]
        for segment in _new_segments(stage.segments, fitter.options, fitter.profile(replicas)):
            changed, members = fitter.place(_splice_in(stage.segments, segment), replicas)
            if len(members) > 1:  # One member is no longer a group.
                yield with_stage(layout, index, changed)
        for reordered in _member_moves(replicas, stage.width):
            group = fitter.profile(reordered)
            segments = [group.segment(s.start, s.stop, s.split, s.members) for s in stage.segments]
            yield with_stage(layout, index, fitter.place(segments, reordered)[0])


def _new_segments(
    segments: Segments, options: SplitOptions, group: GroupProfile
) -> Iterator[Segment]:
    """Extend a segment by one layer, or give a segment or a layer another split or members."""
    count = len(group.speeds)
    for left, right in pairwise(segments):
        if right.start not in options.chain.offsets:  # A segment stays within one step.
            yield left._replace(start=right.start, stop=right.start + 1)
            yield right._replace(start=left.stop - 1, stop=left.stop)

    subsets = [tuple(range(size)) for size in sorted({count, count - 1, count // 2} - {0, 1})]
    if count <= _SMALL_GROUP:
        subsets = [s for size in range(count, 1, -1) for s in permutations(range(count), size)]
    spans = [(segment.start, segment.stop) for segment in segments]
    spans += [span for a, b in spans for span in ((a, a + 1), (b - 1, b))]  # First and last layers.
    layers = range(segments[0].start, segments[-1].stop)
    spans += [(layer, layer + 1) for layer in layers if len(layers) <= _FEW_LAYERS]
    for start, stop in dict.fromkeys(spans):
        yield from (Segment(start, stop, (member,)) for member in range(min(count, _SMALL_GROUP)))
        for column, key in enumerate(options.keys):  # `key` names a split, or is None for unsplit.
            applies = options.applies[start:stop, column].all()
            if key and applies and options.can_start[start, column]:
                yield from (group.segment(start, stop, key, members) for members in subsets)


def _splice_in(segments: Segments, new: Segment) -> list[Segment]:
    """Insert `new`, and trim or drop the segments that it overlaps."""
    before = [s._replace(stop=min(s.stop, new.start)) for s in segments if s.start < new.start]
    after = [s._replace(start=max(s.start, new.stop)) for s in segments if s.stop > new.stop]
    return [*before, new, *after]


def _member_moves(replicas: Replicas, width: int) -> Iterator[Replicas]:
    """Regroup similar nodes together, or swap a member with another member or an idle node."""
    if len(replicas) > 1:
        # Undo the round-robin of `form_groups`: fastest first, unless members were since swapped.
        by_speed = [node for position in zip(*replicas, strict=True) for node in position]
        yield [tuple(by_speed[start : start + width]) for start in range(0, len(by_speed), width)]
    for one in range(width):
        for other in range(one + 1, len(replicas[0])):  # Positions from `width` on are idle nodes.
            swap = {one: other, other: one}
            yield [tuple(nodes[swap.get(m, m)] for m in range(len(nodes))) for nodes in replicas]
