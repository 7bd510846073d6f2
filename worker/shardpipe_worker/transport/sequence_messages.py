"""What the gateways of a pipeline say to each other, to share its streams."""

from enum import StrEnum, auto

from msgspec import field

from shardpipe.api.control import PeerList
from shardpipe.api.flow import Window
from shardpipe.api.tensor import Datatype
from shardpipe.api.value import Value

LamportStamp = tuple[int, str]
"""A Lamport time, and the gateway whose it is."""
Version = tuple[LamportStamp, int]
"""The turn in which a stream last changed, and how often it did in that."""


class ReplicationResult(StrEnum):
    KEPT = auto()
    INCOMPLETE = auto()
    """The copy names a value that the receiver lacks."""
    OUTDATED = auto()
    """The stream has had a later turn."""


class EntryCopy(Value, frozen=True, array_like=True):
    key: int
    index: int | None
    datatype: Datatype
    shape: tuple[int, ...]
    raw: bytes


class TrackCopy(Value, frozen=True, array_like=True):
    window: Window
    count: int
    entries: tuple[EntryCopy | int, ...]
    """Only the key of one that the receiver should have."""


class WindowSnapshot(Value, frozen=True, tag="Copy"):
    """The windows of a stream, none if it has ended. Answered by an Outcome."""

    stream: str
    version: Version
    idle_seconds: float
    tracks: tuple[TrackCopy, ...]


class LockRequest(Value, frozen=True, tag="Claim"):
    """Asks for a turn at a stream. Answered when it is free: by a Copy if newer, or None."""

    stream: str
    stamp: LamportStamp
    version: Version


class PeerHello(Value, frozen=True, tag="Hello"):
    """Stands in for the operator, if a gateway restarts while that is down."""

    peer_list: PeerList = field(name="introduction")
