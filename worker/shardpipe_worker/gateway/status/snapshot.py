"""The pipeline's status at one moment, from which the dashboard and the metrics are made."""

from dataclasses import dataclass

from shardpipe.diagram.scene import Scene
from shardpipe_worker.gateway.status.plan_history import Change


@dataclass(frozen=True)
class StatusSnapshot:
    scene: Scene | None
    """The plan in use, or last in use. None before the first."""
    changes: tuple[Change, ...] = ()
    notice: str | None = None
    """What is in progress, or why the latest rollout is not served."""
