"""Where a request's tensors go, given a plan and the replicas that the gateway picked."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache

from msgspec.structs import replace

from shardpipe.api.graph_edits import Crop, Region
from shardpipe.api.plan import ModelPart, Plan, Shard

Route = tuple[int, ...]
"""The index of a replica in each stage."""

GATEWAY = ""
"""Stands for the request's gateway where a node's name is expected."""


@dataclass(frozen=True)
class ResolvedRoute:
    """One route, spelt out."""

    shards: dict[str, tuple[Shard, ...]]
    """By node."""
    readers: dict[str, frozenset[str]]
    """The nodes that read each wire, the gateway included."""
    crops: dict[str, tuple[str, Region]] = field(default_factory=dict)
    """Wires that are a region of another. `shards` and `readers` go by these."""

    def deliveries(self, tensor_ids: Iterable[str]) -> dict[str, list[str]]:
        """The wires that each node must get: once, however many of its shards read them."""
        by_node: dict[str, list[str]] = {}
        for wire in tensor_ids:
            for node in self.readers.get(wire, ()):
                by_node.setdefault(node, []).append(wire)
        return by_node

    def entries(self, inputs: Iterable[str]) -> dict[str, list[str]]:
        """What the gateway sends. A shard with no input needs word of the request all the same."""
        unfed = (node for node, own in self.shards.items() if not all(s.inputs for s in own))
        return {node: [] for node in unfed} | self.deliveries(inputs)


class RoutingTable:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.resolve = lru_cache(maxsize=1024)(self._itinerary)

    def _itinerary(self, route: Route) -> ResolvedRoute:
        shards: dict[str, tuple[Shard, ...]] = {}
        readers = {wire: frozenset([GATEWAY]) for wire in self.plan.flow.tensor_ids}
        crops: dict[str, tuple[str, Region]] = {}
        for stage, replica in zip(self.plan.stages, route, strict=True):
            for planned, node in zip(stage.shards, stage.replicas[replica].nodes, strict=True):
                inputs = dict(planned.inputs)
                for name, region in _regions(planned):
                    inputs[name] = f"{planned.inputs[name]}{region}"
                    crops[inputs[name]] = planned.inputs[name], region
                shard = replace(planned, inputs=inputs)
                shards[node] = (*shards.get(node, ()), shard)
                for wire in shard.inputs.values():
                    readers[wire] = readers.get(wire, frozenset()) | {node}
        return ResolvedRoute(shards, readers, crops)

    def covering(self) -> list[Route]:
        """A few routes that, between them, visit every replica."""
        counts = [len(stage.replicas) for stage in self.plan.stages]
        return [tuple(turn % count for count in counts) for turn in range(max(counts))]


def _regions(shard: Shard) -> list[tuple[str, Region]]:
    """The inputs of which it reads only a part."""
    instructions = shard.program.edits if isinstance(shard.program, ModelPart) else ()
    return [(found.name, found.region) for found in instructions if isinstance(found, Crop)]


def shards_on(plan: Plan, node: str) -> dict[str, Shard]:
    held = next((entry.shards for entry in plan.nodes if entry.name == node), ())
    return {shard.id: shard for stage in plan.stages for shard in stage.shards if shard.id in held}
