"""Lets one gateway at a time work on a stream, and has the others keep a copy of its windows.

Turns follow Ricart and Agrawala: a gateway asks all others, and one that has the turn, or asked
earlier, answers only when it is done. A turn lasts while requests of the stream overlap.
"""

import asyncio
from collections import OrderedDict
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Protocol
from weakref import WeakValueDictionary

from shardpipe.api.sequence import MAX_STREAMS
from shardpipe.errors import UnavailableError
from shardpipe_worker.gateway.sequences.replication import adopt, make_copy
from shardpipe_worker.gateway.sequences.window_store import WindowStore
from shardpipe_worker.transport.sequence_messages import (
    LamportStamp,
    LockRequest,
    ReplicationResult,
    Version,
    WindowSnapshot,
)

_NEVER: Version = ((0, ""), 0)
_MAX_VERSIONS = 8 * MAX_STREAMS
"""Also of streams that have ended, so that a gateway which missed the end can't revive them."""


class Sibling(Protocol):
    """Another gateway. A call returns None if that is lost meanwhile."""

    async def claim(self, claim: LockRequest) -> WindowSnapshot | None: ...
    async def copy(self, copy: WindowSnapshot) -> ReplicationResult | None: ...


class Membership(Protocol):
    async def present(self) -> Sequence[Sibling]:
        """The other gateways that are not known to be lost."""


@dataclass
class _Turn:
    stamp: LamportStamp
    is_held: bool = False
    is_wanted: bool = False
    """By another gateway, so it takes no further request."""
    is_outdated: bool = False
    """Another gateway took this one for lost, and went on with the stream."""
    requests: int = 0
    copied: Version = _NEVER
    copying: asyncio.Lock = field(default_factory=asyncio.Lock)
    ended: asyncio.Event = field(default_factory=asyncio.Event)


class SequenceLock:
    def __init__(self, gateway: str, streams: WindowStore, company: Membership) -> None:
        self._gateway = gateway
        self._streams = streams
        self._company = company
        self._time = 0
        self._turns: dict[str, _Turn] = {}
        self._entrances: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._versions: OrderedDict[str, Version] = OrderedDict()

    @asynccontextmanager
    async def take(self, name: str) -> AsyncIterator[None]:
        """For one request. Blocks begin in the order of the calls, and end once they are copied."""
        entrance = self._entrances.setdefault(name, asyncio.Lock())
        async with entrance:
            turn = await self._get_turn(name)
            turn.requests += 1
        try:
            try:
                yield
            finally:
                stamp, changes = self._version(name)
                self._set_version(name, (stamp, changes + 1))
            await self._copy_to_all(name, turn)
        finally:
            turn.requests -= 1
            if not turn.requests:
                self._turns.pop(name).ended.set()

    async def catch_up(self, sibling: Sibling) -> None:
        """Give it every stream, also those that are silent until this gateway is gone."""
        for name in self._streams.names():
            await sibling.copy(self._copy_of(name, whole=True))

    async def on_claim(self, claim: LockRequest) -> WindowSnapshot | None:
        self._witness(claim.stamp)
        turn = self._turns.get(claim.stream)
        if turn and (turn.is_held or turn.stamp < claim.stamp):
            turn.is_wanted = True
            await turn.ended.wait()
        is_newer = self._version(claim.stream) > claim.version
        return self._copy_of(claim.stream, whole=True) if is_newer else None

    def on_copy(self, copy: WindowSnapshot) -> ReplicationResult:
        self._witness(copy.version[0])
        own, turn = self._version(copy.stream), self._turns.get(copy.stream)
        if copy.version <= own:
            return (
                ReplicationResult.KEPT if copy.version[0] == own[0] else ReplicationResult.OUTDATED
            )
        if turn and turn.is_held:
            turn.is_outdated = True
            return ReplicationResult.KEPT  # Its next claim fetches it.
        if not adopt(self._streams, copy):
            return ReplicationResult.INCOMPLETE
        self._set_version(copy.stream, copy.version)
        return ReplicationResult.KEPT

    async def _get_turn(self, name: str) -> _Turn:
        if turn := self._turns.get(name):
            if not (turn.is_wanted or turn.is_outdated):
                return turn
            await turn.ended.wait()
        siblings = await self._company.present()
        turn = self._turns[name] = _Turn(self._stamp())
        claim = LockRequest(name, turn.stamp, self._version(name))
        try:
            copies = await asyncio.gather(*(sibling.claim(claim) for sibling in siblings))
        except BaseException:
            self._turns.pop(name).ended.set()
            raise
        for copy in filter(None, copies):
            self.on_copy(copy)
        turn.is_held = True
        # If possible the claim's stamp, which the others have seen and so will outdo.
        is_latest = turn.stamp > self._version(name)[0]
        self._set_version(name, (turn.stamp if is_latest else self._stamp(), 0))
        return turn

    async def _copy_to_all(self, name: str, turn: _Turn) -> None:
        needed = self._version(name)
        # One copy serves all the requests that ended while the last was on its way.
        async with turn.copying:
            if turn.copied < needed and (siblings := await self._company.present()):
                copy = self._copy_of(name, whole=False)
                outcomes = await asyncio.gather(*(self._copy_to(one, copy) for one in siblings))
                turn.copied = copy.version
                turn.is_outdated |= ReplicationResult.OUTDATED in outcomes
        if turn.is_outdated:
            raise UnavailableError(
                f"Stream {name!r} went on at another gateway while this one was cut off. "
                "Send the request again."
            )

    async def _copy_to(self, sibling: Sibling, copy: WindowSnapshot) -> ReplicationResult | None:
        outcome = await sibling.copy(copy)
        if outcome == ReplicationResult.INCOMPLETE:
            return await sibling.copy(self._copy_of(copy.stream, whole=True))
        return outcome

    def _copy_of(self, name: str, *, whole: bool) -> WindowSnapshot:
        return make_copy(self._streams, name, self._version(name), whole=whole)

    def _version(self, name: str) -> Version:
        return self._versions.get(name, _NEVER)

    def _set_version(self, name: str, version: Version) -> None:
        self._versions[name] = version
        self._versions.move_to_end(name)
        if len(self._versions) > _MAX_VERSIONS:
            ended = next(old for old in self._versions if not self._is_alive(old))
            del self._versions[ended]

    def _is_alive(self, name: str) -> bool:
        return name in self._turns or self._streams.find(name) is not None

    def _stamp(self) -> LamportStamp:
        self._time += 1
        return self._time, self._gateway

    def _witness(self, stamp: LamportStamp) -> None:
        self._time = max(self._time, stamp[0])
