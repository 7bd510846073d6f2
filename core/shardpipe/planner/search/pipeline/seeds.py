"""The starting points of the search: simple layouts, candidate cuts and candidate node orders."""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from shardpipe.planner.cost.problem import Problem
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.model.layout import Layout


def unsplit_layouts(problem: Problem) -> Iterator[Layout]:
    """Yield the whole pipeline on each single node, and replicated on all nodes that hold it."""
    chain, cluster, end = problem.chain, problem.cluster, len(problem.chain)
    fastest = sorted(range(len(cluster)), key=lambda node: -cluster.speeds[node])
    for node in fastest:
        yield (problem.place(0, end, (node,)),)
    for packed in (frozenset[int](), chain.faster_prepacked(0, end)):
        needed_bytes = chain.needed_bytes(0, end, packed)
        nodes = [node for node in fastest if cluster.free_bytes[node] >= needed_bytes]
        yield (problem.place(0, end, tuple(nodes[: problem.objective.max_nodes])),)


def greedy_layouts(problem: Problem) -> Iterator[Layout]:
    """Fill one node's memory after another, to find tight fits that coarse cuts would miss."""
    chain, free_bytes = problem.chain, problem.cluster.free_bytes
    largest = sorted(range(len(free_bytes)), key=lambda node: -free_bytes[node])
    largest = largest[: problem.objective.max_nodes]
    # Taking the smallest first saves the large nodes for large layers further on.
    for unused in (list(largest), largest[::-1]):
        layout: Layout = ()
        start = 0
        while start < len(chain):
            stops = ((node, furthest_stop(chain, start, free_bytes[node])) for node in unused)
            taken = next(((node, stop) for node, stop in stops if stop > start), None)
            if taken is None:
                break
            node, stop = taken
            unused.remove(node)
            layout += (problem.place(start, stop, (node,)),)
            start = stop
        else:
            yield layout


def furthest_stop(chain: LayerChain, start: int, free_bytes: int) -> int:
    """Return the end of the longest stage from `start` that fits, or `start` if none does."""

    def shard_bytes(stop: int) -> float:
        spans = chain.spans(start, stop)
        return sum(float(chain.step_costs[s, False].memory_bytes(a, b)) for s, a, b in spans)

    # The shards grow with the stage, so they can be bisected. Its messages may also shrink.
    stops = range(start + 1, len(chain) + 1)
    stop = start + bisect_right(stops, float(free_bytes), key=shard_bytes)
    while stop > start and chain.needed_bytes(start, stop) > free_bytes:
        stop -= 1
    return stop


def coarse_cuts(chain: LayerChain, count: int) -> list[int]:
    """Return about `count` cuts, spaced evenly by time and weights, where few bytes cross."""
    if len(chain) <= count:
        return list(range(len(chain)))
    seconds = chain.rates * np.array([layer.mapped.seconds for layer in chain.layers])
    weights = np.array(chain.weight_bytes)
    # The last term spreads some cuts by layer count, over layers with little time or weight.
    shares = seconds / (seconds.sum() or 1) + weights / (weights.sum() or 1) + 0.5 / len(chain)
    progress = np.cumsum(shares) / shares.sum()
    edges = np.unique(np.searchsorted(progress, np.arange(count) / count)).tolist()
    return [
        low + 1 + int(chain.crossing_bytes[low + 1 : high + 1].argmin())
        for low, high in pairwise([*edges, len(chain)])
    ]


def cuts_near(chain: LayerChain, layout: Layout, count: int, stride: int) -> list[int]:
    """Return about `count` cuts near the layout's, each with the least traffic of `stride`."""
    radius = max(1, count // (2 * len(layout))) * stride
    cuts = [stage.start for stage in layout]
    for centre in cuts[1:]:
        for low in range(centre - radius, centre + radius + 1, stride):
            crossing_bytes = chain.crossing_bytes[max(low, 0) : max(low + stride, 0)]
            if len(crossing_bytes):
                cuts.append(max(low, 0) + int(crossing_bytes.argmin()))
    return cuts


def node_orders(problem: Problem) -> list[list[int]]:
    """Return node orders, also reversed: most models have compute and weights at opposite ends."""
    cluster, max_nodes, orders = problem.cluster, problem.objective.max_nodes, []
    for ranked in (cluster.by_speed, cluster.by_memory):
        chosen, rest = ranked[:max_nodes], ranked[max_nodes:]
        by_ratio = sorted(chosen, key=lambda node: cluster.free_bytes[node] / cluster.speeds[node])
        orders += [ranked, chosen[::-1] + rest, by_ratio + rest, by_ratio[::-1] + rest]
    return [list(order) for order in dict.fromkeys(map(tuple, orders))]
