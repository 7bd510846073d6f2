"""What there is to draw: a plan and, where it runs, how its nodes are doing."""

from dataclasses import dataclass, field

from shardpipe.api.plan import Plan
from shardpipe.api.spec import PipelineSpec
from shardpipe.api.summary import PipelineSummary


@dataclass(frozen=True)
class Reading:
    """A node as measured just now."""

    load: float
    """The share of the last seconds that it spent running shards."""
    busy_seconds: float
    """All the time that it has spent so."""
    queued_requests: int
    resident_bytes: int


@dataclass(frozen=True)
class Scene:
    spec: PipelineSpec
    summary: PipelineSummary
    plan: Plan
    readings: dict[str, Reading] | None = None
    """By node. None where the plan does not run, and is drawn with its predictions."""
    lost: dict[str, str] = field(default_factory=dict)
    """Why each of these nodes is out."""

    def node_counts(self) -> dict[str, int]:
        """By state."""
        return {
            "serving": len({node.name for node in self.plan.nodes} - self.lost.keys()),
            "idle": len(set(self.plan.idle_nodes) - self.lost.keys()),
            "lost": len(self.lost),
        }
