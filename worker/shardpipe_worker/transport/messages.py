"""What gateways and workers say to each other.

A message is a MessagePack header in one frame, then one frame of raw bytes for each tensor.
Tags and field names are shared with peers of other releases, so they never change.
"""

from typing import TypeVar

import msgspec
from msgspec import field

from shardpipe.api.control import Failure, Progress
from shardpipe.api.plan import Plan, Program, Shard
from shardpipe.api.spec import PipelineSpec
from shardpipe.api.summary import StepSignature
from shardpipe.api.tensor import Datatype
from shardpipe.api.value import Value
from shardpipe.errors import ShardpipeError
from shardpipe_worker.losses import Losses
from shardpipe_worker.routes import Route
from shardpipe_worker.transport.camera_messages import FromCamera, ToCamera
from shardpipe_worker.transport.sequence_messages import LockRequest, PeerHello, WindowSnapshot

_T = TypeVar("_T")


class RequestContext(Value, frozen=True, array_like=True):
    """Names one attempt at a request. A replay gets a new one, so old results are told apart."""

    gateway: str
    attempt: int
    deployment: str
    route: Route
    request_id: str = ""
    """Only for the log."""


class TensorHeader(Value, frozen=True, array_like=True):
    wire: str
    datatype: Datatype
    shape: tuple[int, ...]
    is_masked: bool = False
    """Whether the frame leaves out the zeros."""
    is_halved: bool = False
    """Whether it is an FP32 tensor that travels as FP16."""


class Tensors(Value, frozen=True, tag="Tensors"):
    context: RequestContext = field(name="ticket")
    headers: tuple[TensorHeader, ...]
    absent: tuple[str, ...] = ()
    """Wires that have no value for this request."""


class Ack(Value, frozen=True, tag="Receipt"):
    """A node has finished its part of an attempt, which frees the credit spent on it."""

    attempt: int
    size_bytes: int
    """What the attempt's inputs and outputs really took on the node."""
    seconds: float = 0
    """How long its shards ran there."""


class Rejection(Value, frozen=True, tag="Rejection"):
    attempt: int
    failure: Failure


class Crash(Value, frozen=True, tag="Crash"):
    """Native code has crashed in a shard. The worker is about to start over."""

    attempts: tuple[int, ...]
    """This gateway's, of those that were being computed."""
    is_batch: bool
    signal: str


class SyncNow(Value, frozen=True, tag="Alarm"):
    """A deployment has broken on this worker. The gateway should sync now, not at its leisure."""


class Describe(Value, frozen=True, tag="Describe"):
    """Answered by the worker's Node."""


class Fetch(Value, frozen=True, tag="Fetch"):
    """Answered by each step's Outline."""

    spec: PipelineSpec
    refresh: bool = False
    """Ask the source again, even if this worker has fetched these steps before."""


class Profile(Value, frozen=True, tag="Profile"):
    """Answered by a Summary."""

    spec: PipelineSpec
    signatures: dict[str, StepSignature] = field(name="outlines")


class MeasureLink(Value, frozen=True, tag="MeasureLink"):
    """Answered by the Link to another worker, in a list that is empty if it can't be reached."""

    address: str


class BandwidthProbe(Value, frozen=True, tag="Swallow"):
    """Answered by None once the frames that came with it are in."""


class Deployment(Value, frozen=True):
    """One gateway's use of a plan on particular workers. Those with equal shards share them."""

    id: str
    generation: int
    plan: Plan
    addresses: dict[str, str]


class Load(Value, frozen=True, tag="Load"):
    """Answered by True once loaded, or False if a later generation needs the room."""

    deployment: Deployment
    losses: Losses
    likely_next: tuple[Program, ...] = ()
    """What the fallbacks and the plans for other roles would run here, to be built ahead."""


class Preload(Value, frozen=True, tag="StandBy"):
    """Answered by None once those that there is room for are loaded, the first ones first."""

    generation: int
    shards: tuple[Shard, ...]


class Sync(Value, frozen=True, tag="Sync"):
    """All that a gateway still wants of a worker. Answered by a SyncReply."""

    generation: int
    active: str | None
    """The deployment whose links it asks about."""
    deployments: frozenset[str]
    attempts: frozenset[int]
    next_attempt: int

    def wants(self, attempt: int) -> bool:
        return attempt >= self.next_attempt or attempt in self.attempts


class WorkerStats(Value, frozen=True):
    """How a worker is doing, with the work of all gateways counted."""

    busy_seconds: float
    """Since it started."""
    queued_requests: int
    resident_bytes: int


class SyncReply(Value, frozen=True):
    intact: frozenset[str]
    """The deployments that are loaded, with all their links. Attempts on others are gone."""
    credit_share: float
    """This gateway's part of the node's queue, which the busy gateways share."""
    losses: Losses
    """What this worker and the other gateways of that generation have found."""
    stats: WorkerStats | None = field(default=None, name="vitals")


RpcBody = (
    Describe
    | Fetch
    | Profile
    | MeasureLink
    | BandwidthProbe
    | Load
    | Preload
    | Sync
    | LockRequest
    | WindowSnapshot
    | PeerHello
)


class RpcRequest(Value, frozen=True, tag="Call"):
    id: int
    question: RpcBody


class RpcProgress(Value, frozen=True, tag="Update"):
    call: int
    progress: Progress


class RpcReply(Value, frozen=True, tag="Answer"):
    call: int
    value: msgspec.Raw
    failure: Failure | None = None


ToWorker = RpcRequest | Tensors | ToCamera
FromWorker = RpcReply | RpcProgress | Tensors | Ack | Rejection | Crash | SyncNow | FromCamera

encode = msgspec.msgpack.Encoder().encode
TO_WORKER: msgspec.msgpack.Decoder[ToWorker] = msgspec.msgpack.Decoder(ToWorker)
FROM_WORKER: msgspec.msgpack.Decoder[FromWorker] = msgspec.msgpack.Decoder(FromWorker)


def decode(decoder: msgspec.msgpack.Decoder[_T], frame: memoryview) -> _T:
    try:
        return decoder.decode(frame)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise ShardpipeError(f"a message that this release can't read ({error})") from error
