"""The messages by which the gateways of a pipeline lock and replicate its sequences."""

from enum import StrEnum, auto

from msgspec import field

from shardpipe.api.control import PeerList
from shardpipe.api.flow import Window
from shardpipe.api.tensor import Datatype
from shardpipe.api.value import Value

LamportStamp = tuple[int, str]  # A Lamport time, and the gateway that issued it.
Version = tuple[LamportStamp, int]
"""The stamp of the lock under which a sequence last changed, and the changes under that lock."""


class ReplicationResult(StrEnum):
    KEPT = auto()
    INCOMPLETE = auto()  # The snapshot refers by key to an entry that the receiver lacks.
    OUTDATED = auto()  # The sequence has been locked again since the snapshot was taken.


class EntryCopy(Value, frozen=True, array_like=True):
    """One value of a window."""

    key: int  # A random id, the same on every gateway.
    index: int | None  # The client's index for the request that added it, if it gave one.
    datatype: Datatype
    shape: tuple[int, ...]
    raw: bytes


class BufferCopy(Value, frozen=True, array_like=True):
    """The contents of one window for one sequence."""

    window: Window
    count: int  # How many values have been added, including those that have left.
    entries: tuple[EntryCopy | int, ...]
    """An entry that the receiver should already have is only its key."""


class WindowSnapshot(Value, frozen=True, tag="Copy"):
    """The windows of a sequence, or none if it has ended. The reply is a ReplicationResult."""

    sequence_id: str = field(name="stream")
    version: Version
    idle_seconds: float  # How long the sequence has had no request.
    buffers: tuple[BufferCopy, ...] = field(name="tracks")


class LockRequest(Value, frozen=True, tag="Claim"):
    """The reply comes when the lock is free: a WindowSnapshot if that is newer, or None."""

    sequence_id: str = field(name="stream")
    stamp: LamportStamp
    version: Version  # The version of the sequence that the sender already has.


class PeerHello(Value, frozen=True, tag="Hello"):
    """Tells a gateway its peers, in case it restarts while the operator is down."""

    peer_list: PeerList = field(name="introduction")
