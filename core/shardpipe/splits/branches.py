"""Runs of layers that don't depend on each other, and so can be on different members at once.

They need no rewrite: each is a segment without a split.
"""

from collections.abc import Iterator, Sequence

from shardpipe.api.summary import Layer


def forks(layers: Sequence[Layer]) -> list[tuple[range, ...]]:
    """Each is two or more adjacent runs of layers, none of which reads what another makes."""
    makers = {name: index for index, layer in enumerate(layers) for name in layer.outputs}
    feeders = [{makers[n] for n in layer.inputs if n in makers} for layer in layers]
    found, first = [], 0
    while first < len(feeders):
        branches = tuple(_branches(feeders, first))
        first = branches[-1].stop
        if len(branches) > 1:
            found.append(branches)
        elif first < len(feeders):
            # That was a trunk and a first branch, ended by a second one. They part at its feeder.
            first = max(feeders[first]) + 1
    return found


def _branches(feeders: list[set[int]], first: int) -> Iterator[range]:
    """From `first` up to the layer that joins them, or that reads the middle of one."""
    start = first
    for index in range(first + 1, len(feeders)):
        inside = {feeder for feeder in feeders[index] if feeder >= first}
        if not inside:
            yield range(start, index)
            start = index
        elif min(inside) < start or index - 1 not in inside:
            yield range(start, index)
            return
    yield range(start, len(feeders))
