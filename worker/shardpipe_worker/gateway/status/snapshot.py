"""How the pipeline is doing, as the page and the metrics tell it."""

from dataclasses import dataclass

from shardpipe.diagram.scene import Scene
from shardpipe_worker.gateway.status.plan_history import Change


@dataclass(frozen=True)
class StatusSnapshot:
    scene: Scene | None
    """The plan in use, or last in use. None before the first."""
    changes: tuple[Change, ...] = ()
    notice: str | None = None
    """What is under way, or why the latest rollout is not served."""
