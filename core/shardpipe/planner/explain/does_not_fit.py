"""Refusing a pipeline that the nodes can't hold, with the figures and the way out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from msgspec import structs

from shardpipe.api.cluster import Cluster, Node
from shardpipe.api.summary import StepSignature
from shardpipe.errors import DoesNotFitError
from shardpipe.planner.cost.estimate import needed_bytes
from shardpipe.planner.cost.objective import Objective
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.model.shard_candidates import RewriteCache
from shardpipe.planner.search.offload.search import best_with_reload
from shardpipe.planner.search.pipeline.seeds import reach
from shardpipe.planner.search.tensor_parallel.search import GroupSearch
from shardpipe.units import MIB, format_bytes

_MOST_TRIED_NODES = 33
_NO_NODES = "There is no node to plan for. Add one, or widen nodes.selector."


def check_fits(signatures: Mapping[str, StepSignature], nodes: Sequence[Node]) -> None:
    """Refuse early what can't fit by one operator's weights. Passing is no promise that it fits."""
    if not nodes:
        raise DoesNotFitError(_NO_NODES)
    largest = max(nodes, key=_room)
    for step, signature in signatures.items():
        if signature.largest_whole_operator_bytes > _room(largest):
            raise DoesNotFitError(
                f"Operator {signature.largest_whole_operator!r} of step {step!r} has "
                f"{format_bytes(signature.largest_whole_operator_bytes)} of weights that no split "
                f"divides, {_but_largest(largest)} Give a node more than "
                f"{_budget(signature.largest_whole_operator_bytes + largest.base_bytes)}."
            )


def refusal(workshop: RewriteCache, machines: ClusterIndex, goal: Objective) -> DoesNotFitError:
    """Why no layout was found, and what would do. Each figure that it advises has a plan."""
    chain, nodes, max_nodes = workshop.chain, machines.nodes, goal.max_nodes
    if not nodes:
        return DoesNotFitError(_NO_NODES)
    usable = sorted(nodes, key=_room, reverse=True)[:max_nodes]
    largest = usable[0]
    trial = _Trial(workshop, machines, goal, largest)
    enough = _budget(trial.least_room(len(usable), _least_room(chain, len(usable))) + _base(usable))
    give = f"Give {'each node' if len(usable) > 1 else 'it'} {enough}"
    count = trial.fewest_nodes(len(usable), _nodes_needed(chain, _room(largest)))
    if count is None:
        needs = [needed_bytes(chain.run(index, index + 1)) for index in range(len(chain))]
        is_whole = ~trial.ways.leads[:, 1:].any(axis=1)
        too_large = [index for index, size in enumerate(needs) if size > _room(largest)]
        index = max(too_large, key=lambda index: (is_whole[index], needs[index]))
        even_split = "" if is_whole[index] else ", and too much even when split"
        return DoesNotFitError(
            f"Layer {chain.layers[index].name!r} of step "
            f"{chain.steps[chain.step_of(index)].name!r} needs "
            f"{format_bytes(needs[index])}{even_split}, "
            f"{_but_largest(largest)} {give}."
        )
    whole_bytes = needed_bytes(chain.run(0, len(chain)))
    message = f"The pipeline needs {format_bytes(whole_bytes)} in one piece"
    if len(usable) > 1:
        message += " and more when cut"
    message += (
        f", {_but_all(usable)} That is too little even to reload it. "
        f"{give}, or use {count} nodes of {format_bytes(largest.memory_bytes)}."
    )
    if max_nodes < len(nodes):
        message += f" nodes.max allows only {max_nodes} of the {len(nodes)} nodes."
    return DoesNotFitError(message)


class _Trial:
    """Plans for copies of one node, to see how much less than plain cuts other splits need."""

    def __init__(
        self, workshop: RewriteCache, machines: ClusterIndex, goal: Objective, node: Node
    ) -> None:
        self.ways = workshop.ways(goal.layer_splits)
        self._workshop, self._network, self._node = workshop, machines.network, node
        self._goal = goal

    def least_room(self, count: int, plain_bytes: int) -> int:
        """To within a tenth, since each try is a search."""
        low, high = max(_room(self._node), MIB), plain_bytes
        while high > 1.1 * low + 2 * MIB:
            middle = math.ceil(math.sqrt(low * high) / MIB) * MIB
            low, high = (low, middle) if self._fits(count, middle) else (middle, high)
        return high

    def fewest_nodes(self, count: int, plain_count: int | None) -> int | None:
        room_bytes = _room(self._node)
        if not room_bytes:
            return plain_count
        least = max(count + 1, math.ceil(self.ways.weight_bytes.sum() / room_bytes))
        counts = sorted({count + 1, 2 * count, least, least + 1, math.ceil(1.5 * least), 2 * least})
        fewer = (count for count in counts if count < (plain_count or _MOST_TRIED_NODES))
        return next((count for count in fewer if self._fits(count, room_bytes)), plain_count)

    def _fits(self, count: int, room_bytes: int) -> bool:
        node = structs.replace(self._node, memory_bytes=self._node.base_bytes + room_bytes)
        nodes = tuple(structs.replace(node, name=str(number)) for number in range(count))
        machines, goal = (
            ClusterIndex(Cluster(nodes, self._network)),
            replace(self._goal, max_nodes=count),
        )
        if best_with_reload(self._workshop, machines, goal, None):
            return True
        return (
            count > 1
            and GroupSearch(self._workshop, machines, goal, effort=0).run(None) is not None
        )


def _nodes_needed(chain: LayerChain, room_bytes: int) -> int | None:
    first = count = 0
    while first < len(chain):
        stop = reach(chain, first, room_bytes)
        if stop == first:
            return None
        first, count = stop, count + 1
    return count


def _least_room(chain: LayerChain, node_count: int) -> int:
    """The room, in whole MiB, with which that many equal nodes hold the chain."""
    low, high = 0, math.ceil(needed_bytes(chain.run(0, len(chain))) / MIB)
    while high - low > 1:
        middle = (low + high) // 2
        count = _nodes_needed(chain, middle * MIB)
        low, high = (low, middle) if count and count <= node_count else (middle, high)
    return high * MIB


def _room(node: Node) -> int:
    return max(0, node.memory_bytes - node.base_bytes)


def _base(nodes: Sequence[Node]) -> int:
    return max(node.base_bytes for node in nodes)


def _budget(size_bytes: float) -> str:
    """As it is typed into nodes.memory, and rounded up so that it is enough."""
    return f"{math.ceil(size_bytes / MIB)}Mi"


def _but_largest(node: Node) -> str:
    return (
        f"but the largest node has {format_bytes(_room(node))} left of its "
        f"{format_bytes(node.memory_bytes)} after the worker's own {format_bytes(node.base_bytes)}."
    )


def _but_all(nodes: Sequence[Node]) -> str:
    have = f"the {len(nodes)} nodes have" if len(nodes) > 1 else "the one node has"
    return (
        f"but {have} {format_bytes(sum(map(_room, nodes)))} left after each worker's own "
        f"{format_bytes(_base(nodes))}."
    )
