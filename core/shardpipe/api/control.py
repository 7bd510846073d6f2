"""What the operator, or `shardpipe run` in its place, exchanges with a gateway.

Every call is idempotent, so a gateway that restarts is simply told again.
"""

from collections.abc import Callable
from typing import Literal

from msgspec import field

from shardpipe.api.cluster import Cluster
from shardpipe.api.plan import Plan
from shardpipe.api.spec import PipelineSpec
from shardpipe.api.status import SourceStatus
from shardpipe.api.summary import PipelineSummary
from shardpipe.api.value import Value
from shardpipe.errors import DoesNotFitError, InputError, ShardpipeError, UnavailableError

ROLLOUT_VERSION = 1

HTTP_PORT = 8000
GRPC_PORT = 8001
CONTROL_PORT = 8002
WORKER_PORT = 7000
"""A worker also answers heartbeats on the port after its own. Peer gateways use the same two."""

KEY_VARIABLE = "SHARDPIPE_KEY"
"""Holds the pipeline's secret, from which the CURVE keys and the control token derive."""
CLIENT_TOKEN_VARIABLE = "SHARDPIPE_TOKEN"
"""Holds the bearer token that a gateway demands of clients, and that the command line sends."""
LOG_LEVELS = ("debug", "info", "warning", "error")
LOG_LEVEL_VARIABLE = "SHARDPIPE_LOG_LEVEL"
"""Sets --log-level for the workers and gateways that the user does not start directly."""

_Kind = Literal["doesNotFit", "input", "unavailable", "internal"]
_ERRORS: dict[_Kind, type[ShardpipeError]] = {
    "doesNotFit": DoesNotFitError,
    "input": InputError,
    "unavailable": UnavailableError,
    "internal": ShardpipeError,  # Last, since it is the base class of the others.
}


class Failure(Value, frozen=True):
    """An error in the form in which it is sent between processes."""

    kind: _Kind
    message: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        for kind, error_type in _ERRORS.items():
            if isinstance(error, error_type):
                return cls(kind, str(error))
        return cls("internal", f"{type(error).__name__}: {error}")

    def error(self) -> ShardpipeError:
        return _ERRORS[self.kind](self.message)


class Progress(Value, frozen=True):
    activity: str
    done: float = 0
    total: float | None = None


OnProgress = Callable[[Progress], None]


class SurveyRequest(Value, frozen=True):
    """Have these workers fetch the steps' files, and measure the steps, nodes and links."""

    spec: PipelineSpec
    workers: dict[str, str]
    """ZeroMQ addresses, such as tcp://10.42.1.7:7000, by node name."""


class Survey(Value, frozen=True):
    summary: PipelineSummary
    cluster: Cluster  # The nodes that could be measured.
    skipped: dict[str, str] = field(default_factory=dict)
    """Why each of the other nodes could not be measured."""


class RolePlan(Value, frozen=True):
    """The plan to serve while a given set of sources sees motion."""

    moving: tuple[str, ...]  # The sources that see motion, sorted.
    plan: Plan | None
    """None if the pipeline's usual plan stays in use."""


class Rollout(Value, frozen=True):
    """A plan to serve, with all that a gateway needs to replan by itself if nodes are lost."""

    version: int
    generation: int
    """Higher than that of every earlier rollout. Gateways then forget which nodes they lost."""
    spec: PipelineSpec
    workers: dict[str, str]  # ZeroMQ addresses, by node name.
    survey: Survey
    plan: Plan
    hold_seconds: float = 0
    """Set while a worker that can't be spared is replaced: how long requests wait for it."""
    roles: tuple[RolePlan, ...] = ()
    """The plans that are computed ahead for when sources see motion."""


class PeerList(Value, frozen=True):
    """The ZeroMQ addresses at which the pipeline's gateways replicate windows to each other."""

    own: str  # The address of the gateway that receives this list.
    others: tuple[str, ...]


class WorkerState(Value, frozen=True):
    alive: bool
    """Whether it answers this gateway's heartbeats now."""
    lost: str | None = None
    """Why it is excluded for the rest of this generation, alive or not."""
    speed: float | None = None
    """The `Node.speed` that its recent requests show. None if it has had too few."""


class BranchCounts(Value, frozen=True):
    """The branches taken by the requests that a gateway has answered since it started."""

    requests: int = 0
    runs: dict[str, float] = field(default_factory=dict)
    """By conditional step: the requests that reached it, each weighted by its share of rows."""


class GatewayState(Value, frozen=True):
    ready: bool
    """Whether it accepts requests, which it does only after a real inference has succeeded."""
    received: int = 0
    """The generation of the latest rollout that it was given."""
    serving: int = 0
    """The generation in use. Lower than `received` while that loads, or if it failed."""
    plan_id: str | None = None
    """The plan in use: the rollout's own, or a fallback."""
    draining: bool = False
    """Whether requests are still in flight on an earlier plan."""
    progress: Progress | None = None
    failure: Failure | None = None
    """Why the latest rollout is not being served."""
    workers: dict[str, WorkerState] = field(default_factory=dict)
    sources: tuple[SourceStatus, ...] = ()
    branch_counts: BranchCounts = field(default_factory=BranchCounts, name="mix")
    peer_list: PeerList | None = field(default=None, name="introduction")
