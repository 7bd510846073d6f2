"""The messages that gateways and workers exchange.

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
    """Identifies one attempt at a request. A replay gets a new one, to tell stale results apart."""

    gateway: str
    attempt: int  # A serial number, unique within the gateway.
    deployment: str
    route: Route
    request_id: str = ""  # The client's id for the request, used only in logs.


class TensorHeader(Value, frozen=True, array_like=True):
    tensor_id: str
    datatype: Datatype
    shape: tuple[int, ...]
    is_masked: bool = False  # Whether the frame leaves out the zeros.
    is_downcast: bool = False  # Whether the frame holds an FP32 tensor rounded to FP16.


class Tensors(Value, frozen=True, tag="Tensors"):
    context: RequestContext = field(name="ticket")
    headers: tuple[TensorHeader, ...]
    absent: tuple[str, ...] = ()  # The ids of tensors that have no value for this request.


class Ack(Value, frozen=True, tag="Receipt"):
    """A node has finished its part of an attempt, which frees the credit spent on it."""

    attempt: int
    size_bytes: int  # What the attempt's inputs and outputs really took on the node.
    seconds: float = 0  # How long the attempt's shards ran on the node.


class Rejection(Value, frozen=True, tag="Rejection"):
    attempt: int
    failure: Failure


class Crash(Value, frozen=True, tag="Crash"):
    """Native code has crashed in a shard. The worker is about to restart."""

    attempts: tuple[int, ...]  # The receiving gateway's attempts that were running.
    is_batch: bool  # Whether several requests were running, so that the culprit is unknown.
    signal: str


class SyncNow(Value, frozen=True, tag="Alarm"):
    """A deployment has broken on this worker. The gateway should send `Sync` at once."""


class Describe(Value, frozen=True, tag="Describe"):
    """Calibrate the worker. The reply is its `Node`."""


class Fetch(Value, frozen=True, tag="Fetch"):
    """Cache the steps' files. The reply is a `StepSignature` by step name."""

    spec: PipelineSpec
    refresh: bool = False
    """Check the model URIs again, even if this worker has fetched these steps before."""


class Profile(Value, frozen=True, tag="Profile"):
    """Measure the fetched steps. The reply is a `PipelineSummary`."""

    spec: PipelineSpec
    signatures: dict[str, StepSignature] = field(name="outlines")


class MeasureLink(Value, frozen=True, tag="MeasureLink"):
    """Measure the link to another worker. The reply is `[Link]`, or `[]` if it is unreachable."""

    address: str


class BandwidthProbe(Value, frozen=True, tag="Swallow"):
    """Carries filler frames. The reply is None, sent once they have arrived."""


class Deployment(Value, frozen=True):
    """One gateway's use of a plan on particular workers. Deployments share equal shards."""

    id: str
    generation: int
    plan: Plan
    addresses: dict[str, str]  # Each worker's address, by node name.


class Load(Value, frozen=True, tag="Load"):
    """Load a deployment. The reply is True, or False if a later generation needs the memory."""

    deployment: Deployment
    losses: Losses  # The failures that this gateway knows. The worker tells the other gateways.
    likely_next: tuple[Program, ...] = ()
    """The programs that fallbacks and plans for other roles would run here, to build ahead."""


class Preload(Value, frozen=True, tag="StandBy"):
    """Load shards in order, as far as free memory allows. The reply is None."""

    generation: int
    shards: tuple[Shard, ...]


class Sync(Value, frozen=True, tag="Sync"):
    """Renew a gateway's leases on deployments and attempts. The reply is a `SyncReply`."""

    generation: int
    active: str | None  # The deployment whose failed links the reply should list.
    deployments: frozenset[str]
    attempts: frozenset[int]  # Those in flight.
    next_attempt: int  # This and later attempts start after the message, so are wanted too.

    def wants(self, attempt: int) -> bool:
        return attempt >= self.next_attempt or attempt in self.attempts


class WorkerStats(Value, frozen=True):
    """A worker's load and memory use, over all gateways."""

    busy_seconds: float  # The total since the worker started.
    queued_requests: int
    resident_bytes: int


class SyncReply(Value, frozen=True):
    intact: frozenset[str]
    """The deployments that are loaded and have no failed link. Attempts on others are lost."""
    credit_share: float
    """This gateway's fraction of the node's queue, which the busy gateways share."""
    losses: Losses
    """The failures that this worker, and other gateways of the same generation, have seen."""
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
    | LockRequest  # This and the next two go between gateways.
    | WindowSnapshot
    | PeerHello
)


class RpcRequest(Value, frozen=True, tag="Call"):
    id: int
    body: RpcBody = field(name="question")


class RpcProgress(Value, frozen=True, tag="Update"):
    call_id: int = field(name="call")
    progress: Progress


class RpcReply(Value, frozen=True, tag="Answer"):
    call_id: int = field(name="call")
    value: msgspec.Raw
    failure: Failure | None = None


Notification = FromCamera
"""A one-way message from a worker that belongs to no attempt and no RPC."""
ToWorker = RpcRequest | Tensors | ToCamera
FromWorker = RpcReply | RpcProgress | Tensors | Ack | Rejection | Crash | SyncNow | Notification

encode = msgspec.msgpack.Encoder().encode
TO_WORKER: msgspec.msgpack.Decoder[ToWorker] = msgspec.msgpack.Decoder(ToWorker)
FROM_WORKER: msgspec.msgpack.Decoder[FromWorker] = msgspec.msgpack.Decoder(FromWorker)


def decode(decoder: msgspec.msgpack.Decoder[_T], frame: memoryview) -> _T:
    try:
        return decoder.decode(frame)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise ShardpipeError(f"a message that this release can't read ({error})") from error
