"""The messages by which the gateways of a pipeline lock and replicate its sequences."""

from enum import StrEnum, auto

from msgspec import field

from shardpipe.api.control import PeerList
from shardpipe.api.flow import Window
from shardpipe.api.tensor import Datatype
from shardpipe.api.value import Value

LamportStamp = tuple[int, str]
"""A Lamport time, and the gateway that issued it."""
Version = tuple[LamportStamp, int]
"""The stamp of the lock under which a sequence last changed, and the changes under that lock."""


class ReplicationResult(StrEnum):
    KEPT = auto()
    INCOMPLETE = auto()
    """The snapshot refers by key to an entry that the receiver lacks."""
    OUTDATED = auto()
    """The sequence has been locked again since."""


class EntryCopy(Value, frozen=True, array_like=True):
    key: int
    index: int | None
    datatype: Datatype
    shape: tuple[int, ...]
    raw: bytes


class BufferCopy(Value, frozen=True, array_like=True):
    window: Window
    count: int
    entries: tuple[EntryCopy | int, ...]
    """An entry that the receiver should already have is only its key."""


class WindowSnapshot(Value, frozen=True, tag="Copy"):
    """The windows of a sequence, or none if it has ended. The reply is a ReplicationResult."""

    sequence_id: str = field(name="stream")
    version: Version
    idle_seconds: float
    buffers: tuple[BufferCopy, ...] = field(name="tracks")


class LockRequest(Value, frozen=True, tag="Claim"):
    """The reply comes when the lock is free: a WindowSnapshot if that is newer, or None."""

    sequence_id: str = field(name="stream")
    stamp: LamportStamp
    version: Version


class PeerHello(Value, frozen=True, tag="Hello"):
    """Tells a gateway its peers, in case it restarts while the operator is down."""

    peer_list: PeerList = field(name="introduction")
