"""Where the search starts: plain layouts, promising cuts and promising orders of nodes."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from shardpipe.planner.cost.estimate import needed_bytes, place
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.model.layout import Layout


def plain_layouts(chain: LayerChain, machines: ClusterIndex, max_nodes: int) -> Iterator[Layout]:
    """The whole pipeline on each single node, and on as many nodes as can hold it."""
    end = len(chain)
    fastest = sorted(range(len(machines)), key=lambda node: -machines.nodes[node].speed)
    for node in fastest:
        yield (place(chain, machines, 0, end, (node,)),)
    for packed in (frozenset[int](), chain.worth_packing(0, end)):
        needed = needed_bytes(chain.run(0, end, packed))
        holders = [node for node in fastest if machines.room_bytes[node] >= needed]
        yield (place(chain, machines, 0, end, tuple(holders[:max_nodes])),)


def filled_layouts(chain: LayerChain, machines: ClusterIndex, max_nodes: int) -> Iterator[Layout]:
    """Nodes filled to the brim in turn, for when so little fits that coarse cuts would miss it."""
    largest = sorted(range(len(machines)), key=lambda node: -machines.room_bytes[node])[:max_nodes]
    # Taking the smallest first saves the large nodes for large layers further on.
    for free in (list(largest), largest[::-1]):
        layout: Layout = ()
        first = 0
        while first < len(chain):
            stops = ((node, reach(chain, first, machines.room_bytes[node])) for node in free)
            taken = next(((node, stop) for node, stop in stops if stop > first), None)
            if taken is None:
                break
            node, stop = taken
            free.remove(node)
            layout += (place(chain, machines, first, stop, (node,)),)
            first = stop
        else:
            yield layout


def reach(chain: LayerChain, first: int, room_bytes: int) -> int:
    """The furthest stop of a run from `first` that fits. `first` itself if none does."""

    def shard_bytes(stop: int) -> float:
        pieces = chain.pieces(first, stop)
        return sum(float(chain.costs(s, False).memory_bytes(low, high)) for s, low, high in pieces)

    # The shards only grow with the run, but its messages may shrink.
    stop = first + bisect_right(
        range(first + 1, len(chain) + 1), float(room_bytes), key=shard_bytes
    )
    while stop > first and needed_bytes(chain.run(first, stop)) > room_bytes:
        stop -= 1
    return stop


def coarse_cuts(chain: LayerChain, count: int) -> list[int]:
    """About `count` cuts, spread evenly by time and by weights, each where little crosses."""
    if len(chain) <= count:
        return list(range(len(chain)))
    seconds = chain.rates * np.array([layer.mapped.seconds for layer in chain.layers])
    weights = np.array(
        [
            sum(step.weights[name] for name in layer.weights)
            for step in chain.steps
            for layer in step.layers
        ]
    )
    shares = seconds / (seconds.sum() or 1) + weights / (weights.sum() or 1) + 0.5 / len(chain)
    progress = np.cumsum(shares) / shares.sum()
    edges = np.unique(np.searchsorted(progress, np.arange(count) / count)).tolist()
    return [
        low + 1 + int(chain.crossing_bytes[low + 1 : high + 1].argmin())
        for low, high in pairwise([*edges, len(chain)])
    ]


def cuts_near(chain: LayerChain, layout: Layout, count: int, stride: int) -> list[int]:
    """About `count` cuts around those of `layout`, each the best of `stride` neighbours."""
    side = max(1, count // (2 * len(layout)))
    cuts = [stage.first for stage in layout]
    for centre in cuts[1:]:
        for low in range(centre - side * stride, centre + side * stride + 1, stride):
            window = chain.crossing_bytes[max(low, 0) : max(low + stride, 0)]
            if len(window):
                cuts.append(max(low, 0) + int(window.argmin()))
    return cuts


def node_orders(machines: ClusterIndex, nodes: Sequence[int], max_nodes: int) -> list[list[int]]:
    """Most models are heavy in time at one end and in weights at the other, so try both ways."""
    speed, room = [node.speed for node in machines.nodes], machines.room_bytes
    fastest = sorted(nodes, key=lambda node: (-speed[node], -room[node]))
    largest = sorted(nodes, key=lambda node: (-room[node], -speed[node]))
    orders = []
    for ranked in (fastest, largest):
        chosen, rest = ranked[:max_nodes], ranked[max_nodes:]
        by_ratio = sorted(chosen, key=lambda node: room[node] / speed[node])
        orders += [ranked, chosen[::-1] + rest, by_ratio + rest, by_ratio[::-1] + rest]
    return [list(order) for order in dict.fromkeys(map(tuple, orders))]
