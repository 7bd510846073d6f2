"""Routing: where a request's tensors go, given a plan and the replicas that the gateway chose."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

from msgspec.structs import replace

from shardpipe.api.graph_edits import Region
from shardpipe.api.plan import Plan, Shard
from shardpipe.runtime.programs.registry import runtime_for

Route = tuple[int, ...]  # The index of the chosen replica in each stage.
GATEWAY = ""  # Stands for the request's gateway where a node's name is expected.


@dataclass(frozen=True)
class ResolvedRoute:
    """The shards that one route visits, and the nodes that need each tensor."""

    shards: dict[str, tuple[Shard, ...]]  # The shards to run, by node.
    readers: dict[str, frozenset[str]]  # By tensor id: the nodes, or GATEWAY, that read it.
    regions: dict[str, tuple[str, Region]]
    """A shard that reads only a region of a tensor reads it under a new id, so that only the region
    is sent. This maps each such id to the whole tensor's id and the region."""

    def deliveries(self, tensor_ids: Iterable[str]) -> dict[str, list[str]]:
        """The tensor ids to send to each node: once, however many of its shards read them."""
        by_node: dict[str, list[str]] = {}
        for tensor_id in tensor_ids:
            for node in self.readers.get(tensor_id, ()):
                by_node.setdefault(node, []).append(tensor_id)
        return by_node

    def initial_deliveries(self, inputs: Iterable[str]) -> dict[str, list[str]]:
        """The deliveries that start a request. An empty one starts a shard that has no inputs."""
        nodes = (node for node, shards in self.shards.items() if not all(s.inputs for s in shards))
        return {node: [] for node in nodes} | self.deliveries(inputs)


class RoutingTable:
    """Resolves the routes of one plan, and caches the results."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.resolve = lru_cache(maxsize=1024)(self._resolve)

    def _resolve(self, route: Route) -> ResolvedRoute:
        shards: dict[str, tuple[Shard, ...]] = {}
        # The plan's `flow` lists the tensors that go back to the gateway.
        readers = {tensor_id: frozenset([GATEWAY]) for tensor_id in self.plan.flow.tensor_ids}
        regions: dict[str, tuple[str, Region]] = {}
        for stage, replica in zip(self.plan.stages, route, strict=True):
            for shard, node in zip(stage.shards, stage.replicas[replica].nodes, strict=True):
                inputs = dict(shard.inputs)
                for name, region in runtime_for(shard.program).input_regions().items():
                    inputs[name] = f"{shard.inputs[name]}{region}"
                    regions[inputs[name]] = shard.inputs[name], region
                shards[node] = (*shards.get(node, ()), replace(shard, inputs=inputs))
                for tensor_id in inputs.values():
                    readers[tensor_id] = readers.get(tensor_id, frozenset()) | {node}
        return ResolvedRoute(shards, readers, regions)

    def covering_routes(self) -> list[Route]:
        """The fewest routes that together visit every replica."""
        counts = [len(stage.replicas) for stage in self.plan.stages]
        return [tuple(index % count for count in counts) for index in range(max(counts))]


def shards_on(plan: Plan, node: str) -> dict[str, Shard]:
    ids = next((entry.shards for entry in plan.nodes if entry.name == node), ())
    return {shard.id: shard for stage in plan.stages for shard in stage.shards if shard.id in ids}
