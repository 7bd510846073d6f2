"""Finding parallel branches: layer spans that different members can run at the same time.

Branches need no rewrite: each is a segment without a split.
"""

from collections.abc import Iterator, Sequence

from shardpipe.api.summary import Layer


def find_forks(layers: Sequence[Layer]) -> list[tuple[range, ...]]:
    """Finds each set of two or more adjacent layer spans that don't read each other's outputs."""
    producers = {name: index for index, layer in enumerate(layers) for name in layer.outputs}
    parents = [{producers[n] for n in layer.inputs if n in producers} for layer in layers]
    found, first = [], 0
    while first < len(parents):
        branches = tuple(_branches(parents, first))
        first = branches[-1].stop
        if len(branches) > 1:
            found.append(branches)
        elif first < len(parents):
            # The span was a trunk and its first branch. Retry where the second branch forks.
            first = max(parents[first]) + 1
    return found


def _branches(parents: list[set[int]], first: int) -> Iterator[range]:
    """Yields the branches from `first` to the layer that joins them or reads inside one."""
    start = first
    for index in range(first + 1, len(parents)):
        inside = {parent for parent in parents[index] if parent >= first}
        if not inside:  # The layer reads nothing since `first`, so it starts a new branch.
            yield range(start, index)
            start = index
        elif min(inside) < start or index - 1 not in inside:
            yield range(start, index)
            return
    yield range(start, len(parents))
