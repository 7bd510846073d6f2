"""What there is to draw: a plan and, where it runs, how its nodes are doing."""

from dataclasses import dataclass, field

from shardpipe.api.plan import Plan
from shardpipe.api.spec import PipelineSpec
from shardpipe.api.summary import Summary


@dataclass(frozen=True)
class Reading:
    """A node as measured just now."""

    load: float
    """The share of the last seconds that it spent running shards."""
    queued_requests: int
    resident_bytes: int


@dataclass(frozen=True)
class Scene:
    spec: PipelineSpec
    summary: Summary
    plan: Plan
    readings: dict[str, Reading] = field(default_factory=dict)
    """By node. One that has none is drawn with the plan's predictions."""
    lost: dict[str, str] = field(default_factory=dict)
    """Why each of these nodes is out."""
