"""A lock on each sequence among gateways, whose holder replicates the windows to the others.

This is the Ricart-Agrawala algorithm: a gateway asks all others, and one that holds the lock, or
asked earlier, replies only when it is done. A lock is held while the sequence's requests overlap.
"""

import asyncio
from collections import OrderedDict, deque
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Protocol
from weakref import WeakValueDictionary

from shardpipe.api.flow import MAX_SEQUENCES
from shardpipe.arrays import datatype_of, from_raw, to_raw
from shardpipe.errors import UnavailableError
from shardpipe_worker.gateway.drivers.windows.store import WindowBuffer, WindowEntry, WindowStore
from shardpipe_worker.transport.sequence_messages import (
    BufferCopy,
    EntryCopy,
    LamportStamp,
    LockRequest,
    ReplicationResult,
    Version,
    WindowSnapshot,
)

_NO_VERSION: Version = ((0, ""), 0)  # A version is (the lock's stamp, the changes under that lock).
_MAX_VERSIONS = 8 * MAX_SEQUENCES
"""Ended sequences keep a version, so that a gateway which missed the end can't revive them."""


class PeerGateway(Protocol):
    """Another gateway. A call returns None if that gateway is lost meanwhile."""

    async def request_lock(self, request: LockRequest) -> WindowSnapshot | None: ...
    async def replicate(self, snapshot: WindowSnapshot) -> ReplicationResult | None: ...


class Membership(Protocol):
    async def live_peers(self) -> Sequence[PeerGateway]:
        """The other gateways that are not known to be lost."""


@dataclass
class _LockState:
    stamp: LamportStamp  # When the lock was requested. The earlier request wins.
    is_held: bool = False
    is_wanted: bool = False
    """Whether another gateway waits for it. Further requests then have to lock again."""
    is_outdated: bool = False
    """Whether another gateway considered this one lost, and went on with the sequence."""
    requests: int = 0  # The requests that share the lock now. The last releases it.
    replicated: Version = _NO_VERSION  # The latest version that was sent to the peers.
    replicating: asyncio.Lock = field(default_factory=asyncio.Lock)
    released: asyncio.Event = field(default_factory=asyncio.Event)


class SequenceLock:
    def __init__(self, gateway: str, store: WindowStore, membership: Membership) -> None:
        self._gateway = gateway
        self._store = store
        self._membership = membership
        self._lamport_time = 0
        self._locks: dict[str, _LockState] = {}
        self._local_locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._versions: OrderedDict[str, Version] = OrderedDict()

    @asynccontextmanager
    async def hold(self, name: str) -> AsyncIterator[None]:
        """Hold the lock for one request. Calls enter in order, and exit once replicated."""
        local_lock = self._local_locks.setdefault(name, asyncio.Lock())
        async with local_lock:
            lock = await self._acquire(name)
            lock.requests += 1
        try:
            try:
                yield
            finally:
                stamp, changes = self._version(name)
                self._set_version(name, (stamp, changes + 1))
            await self._replicate(name, lock)
        finally:
            lock.requests -= 1
            if not lock.requests:
                self._locks.pop(name).released.set()

    async def catch_up(self, peer: PeerGateway) -> None:
        """Send a new peer every sequence, since some may be idle until this gateway is gone."""
        for name in self._store.names():
            await peer.replicate(self._snapshot(name, whole=True))

    async def on_lock_request(self, request: LockRequest) -> WindowSnapshot | None:
        """Grant a peer the lock by replying, with this gateway's windows if they are newer."""
        self._observe_stamp(request.stamp)
        lock = self._locks.get(request.sequence_id)
        if lock and (lock.is_held or lock.stamp < request.stamp):
            lock.is_wanted = True
            await lock.released.wait()
        is_newer = self._version(request.sequence_id) > request.version
        return self._snapshot(request.sequence_id, whole=True) if is_newer else None

    def on_snapshot(self, snapshot: WindowSnapshot) -> ReplicationResult:
        """Adopt a peer's windows if they are newer, unless requests here are using the sequence."""
        self._observe_stamp(snapshot.version[0])
        local, lock = self._version(snapshot.sequence_id), self._locks.get(snapshot.sequence_id)
        if snapshot.version <= local:
            is_same_lock = snapshot.version[0] == local[0]
            return ReplicationResult.KEPT if is_same_lock else ReplicationResult.OUTDATED
        if lock and lock.is_held:
            lock.is_outdated = True
            return ReplicationResult.KEPT  # The next lock request fetches it.
        if not _apply_snapshot(self._store, snapshot):
            return ReplicationResult.INCOMPLETE
        self._set_version(snapshot.sequence_id, snapshot.version)
        return ReplicationResult.KEPT

    async def _acquire(self, name: str) -> _LockState:
        if lock := self._locks.get(name):
            if not (lock.is_wanted or lock.is_outdated):
                return lock
            await lock.released.wait()
        peers = await self._membership.live_peers()
        lock = self._locks[name] = _LockState(self._next_stamp())
        request = LockRequest(name, lock.stamp, self._version(name))
        try:
            snapshots = await asyncio.gather(*(peer.request_lock(request) for peer in peers))
        except BaseException:
            self._locks.pop(name).released.set()
            raise
        for snapshot in filter(None, snapshots):
            self.on_snapshot(snapshot)
        lock.is_held = True
        # Start a newer version. Prefer the lock's stamp, which the peers' next ones will exceed.
        is_latest = lock.stamp > self._version(name)[0]
        self._set_version(name, (lock.stamp if is_latest else self._next_stamp(), 0))
        return lock

    async def _replicate(self, name: str, lock: _LockState) -> None:
        needed = self._version(name)
        # One snapshot covers all the requests that ended while the last one was in transit.
        async with lock.replicating:
            if lock.replicated < needed and (peers := await self._membership.live_peers()):
                snapshot = self._snapshot(name, whole=False)
                results = await asyncio.gather(*(self._send(peer, snapshot) for peer in peers))
                lock.replicated = snapshot.version
                lock.is_outdated |= ReplicationResult.OUTDATED in results
        if lock.is_outdated:
            raise UnavailableError(
                f"Stream {name!r} went on at another gateway while this one was cut off. "
                "Send the request again."
            )

    async def _send(self, peer: PeerGateway, snapshot: WindowSnapshot) -> ReplicationResult | None:
        result = await peer.replicate(snapshot)
        if result == ReplicationResult.INCOMPLETE:
            return await peer.replicate(self._snapshot(snapshot.sequence_id, whole=True))
        return result

    def _snapshot(self, name: str, *, whole: bool) -> WindowSnapshot:
        return _snapshot_of(self._store, name, self._version(name), whole)

    def _version(self, name: str) -> Version:
        return self._versions.get(name, _NO_VERSION)

    def _set_version(self, name: str, version: Version) -> None:
        self._versions[name] = version
        self._versions.move_to_end(name)
        if len(self._versions) > _MAX_VERSIONS:
            ended = next(old for old in self._versions if not self._is_in_use(old))
            del self._versions[ended]

    def _is_in_use(self, name: str) -> bool:
        return name in self._locks or self._store.find(name) is not None

    def _next_stamp(self) -> LamportStamp:
        self._lamport_time += 1
        return self._lamport_time, self._gateway

    def _observe_stamp(self, stamp: LamportStamp) -> None:
        self._lamport_time = max(self._lamport_time, stamp[0])


def _snapshot_of(store: WindowStore, name: str, version: Version, whole: bool) -> WindowSnapshot:
    """Unless the snapshot is `whole`, values that were sent before appear only as their keys."""
    sequence = store.find(name)
    if sequence is None:
        return WindowSnapshot(name, version, 0, ())
    buffers = tuple(
        BufferCopy(buffer.window, buffer.count, tuple(_pack(one, whole) for one in buffer.entries))
        for buffer in sequence.buffers.values()
    )
    return WindowSnapshot(name, version, store.idle_seconds(sequence), buffers)


def _apply_snapshot(store: WindowStore, snapshot: WindowSnapshot) -> bool:
    """False if the snapshot has the key of a value that this gateway lacks."""
    sequence = store.find(snapshot.sequence_id)
    local = sequence.buffers.values() if sequence else ()
    known = {entry.key: entry for buffer in local for entry in buffer.entries}
    buffers = []
    for buffer in snapshot.buffers:
        if any(isinstance(one, int) and one not in known for one in buffer.entries):
            return False
        entries = deque(known[e] if isinstance(e, int) else _unpack(e) for e in buffer.entries)
        buffers.append(WindowBuffer(buffer.window, entries, buffer.count))
    store.replace(snapshot.sequence_id, buffers, snapshot.idle_seconds)
    return True


def _pack(entry: WindowEntry, whole: bool) -> EntryCopy | int:
    if not whole:
        if entry.is_copied:
            return entry.key
        entry.is_copied = True
    array = entry.array
    return EntryCopy(entry.key, entry.index, datatype_of(array), array.shape, bytes(to_raw(array)))


def _unpack(copy: EntryCopy) -> WindowEntry:
    return WindowEntry(from_raw(copy.raw, copy.datatype, copy.shape), copy.index, copy.key, True)
