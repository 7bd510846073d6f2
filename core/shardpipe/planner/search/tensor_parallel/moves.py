"""Small changes to a layout's groups, for a local search."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, permutations

from shardpipe.planner.model.layout import Layout, Placement, used_nodes, with_stage
from shardpipe.planner.model.shard_candidates import Segments
from shardpipe.planner.search.tensor_parallel.group_fitting import GroupFitter, Replicas
from shardpipe.planner.search.tensor_parallel.group_profile import GroupProfile
from shardpipe.splits.split import Segment

_FEW_LAYERS = 8
_SMALL_GROUP = 3
"""Up to this many members, any of them may share a segment, under any leader."""


def as_one_group(layout: Layout, step_starts: Sequence[int]) -> Layout:
    """Stages of a node each, as the members of one group: from there, their layers can be split."""
    segments = tuple(
        Segment(first, stop, (member,))
        for member, stage in enumerate(layout)
        for first, stop in pairwise(
            [stage.first, *(s for s in step_starts if stage.first < s < stage.stop), stage.stop]
        )
    )
    return (Placement(0, layout[-1].stop, tuple(used_nodes(layout)), frozenset(), segments),)


def regrouped(layout: Layout, staffing: GroupFitter, nodes: Sequence[int]) -> Iterator[Layout]:
    """`nodes` are all that may be used, the fastest first."""
    idle = [node for node in nodes if node not in used_nodes(layout)]
    for index, stage in enumerate(layout):
        if not stage.segments:
            continue
        replicas: Replicas = stage.replicas
        if len(replicas) == 1:
            replicas = [(*stage.nodes, *idle[: max(1, _SMALL_GROUP - stage.width)])]
        crew = staffing.crew(replicas)
        for segments in _resplit(stage.segments, staffing, crew):
            changed, kept = staffing.place(segments, replicas)
            if len(kept) > 1:
                yield with_stage(layout, index, changed)
        for others in _reseated(replicas, stage.width):
            crew = staffing.crew(others)
            shared = [crew.segment(s.first, s.stop, s.split, s.members) for s in stage.segments]
            yield with_stage(layout, index, staffing.place(shared, others)[0])


def _resplit(
    segments: Segments, staffing: GroupFitter, crew: GroupProfile
) -> Iterator[list[Segment]]:
    """Move a border by a layer; then run a segment, or a single layer of it, in another way."""
    ways, count = staffing.ways, len(crew.speeds)
    for left, right in pairwise(segments):
        if right.first not in ways.chain.offsets:
            yield _overlaid(segments, left._replace(first=right.first, stop=right.first + 1))
            yield _overlaid(segments, right._replace(first=left.stop - 1, stop=left.stop))

    teams = [tuple(range(size)) for size in sorted({count, count - 1, count // 2} - {0, 1})]
    if count <= _SMALL_GROUP:
        teams = [team for size in range(count, 1, -1) for team in permutations(range(count), size)]
    runs = [(s.first, s.stop) for s in segments]
    runs += [end for first, stop in runs for end in ((first, first + 1), (stop - 1, stop))]
    layers = range(segments[0].first, segments[-1].stop)
    runs += [(layer, layer + 1) for layer in layers if len(layers) <= _FEW_LAYERS]
    for first, stop in dict.fromkeys(runs):
        for member in range(min(count, _SMALL_GROUP)):
            yield _overlaid(segments, Segment(first, stop, (member,)))
        for way, key in enumerate(ways.keys):
            if key and ways.leads[first, way] and ways.applies[first:stop, way].all():
                for team in teams:
                    yield _overlaid(segments, crew.segment(first, stop, key, team))


def _overlaid(segments: Segments, new: Segment) -> list[Segment]:
    before = [s._replace(stop=min(s.stop, new.first)) for s in segments if s.first < new.first]
    after = [s._replace(first=max(s.first, new.stop)) for s in segments if s.stop > new.stop]
    return [*before, new, *after]


def _reseated(replicas: Replicas, width: int) -> Iterator[Replicas]:
    """Like nodes form groups; two members change places; or one does with an idle node."""
    if len(replicas) > 1:
        ranked = [node for position in zip(*replicas, strict=True) for node in position]
        yield [tuple(ranked[start : start + width]) for start in range(0, len(ranked), width)]
    for one in range(width):
        for other in range(one + 1, len(replicas[0])):
            swap = {one: other, other: one}
            yield [tuple(nodes[swap.get(m, m)] for m in range(len(nodes))) for nodes in replicas]
