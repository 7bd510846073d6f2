"""The input of a diagram: a plan and, if it is being served, its nodes' measurements."""

from dataclasses import dataclass, field

from shardpipe.api.plan import Plan
from shardpipe.api.spec import PipelineSpec
from shardpipe.api.summary import PipelineSummary


@dataclass(frozen=True)
class NodeReading:
    load: float  # The fraction of the last few seconds that the node spent running shards.
    busy_seconds: float  # The total time that the node has spent running shards.
    queued_requests: int
    resident_bytes: int


@dataclass(frozen=True)
class Scene:
    spec: PipelineSpec
    summary: PipelineSummary
    plan: Plan
    readings: dict[str, NodeReading] | None = None
    """The measurements by node. None if the plan is not served: its predictions are drawn."""
    lost: dict[str, str] = field(default_factory=dict)  # Why each lost node is not in use.

    def node_counts(self) -> dict[str, int]:
        return {
            "serving": len({node.name for node in self.plan.nodes} - self.lost.keys()),
            "idle": len(set(self.plan.idle_nodes) - self.lost.keys()),
            "lost": len(self.lost),
        }
