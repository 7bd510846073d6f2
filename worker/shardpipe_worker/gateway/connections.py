"""The gateway's connections to workers, each opened anew for as long as it is wanted."""

import asyncio
from collections import Counter
from collections.abc import Callable, Coroutine, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from shardpipe_worker.transport.messages import Tensors
from shardpipe_worker.transport.peer import Delivery, Dialer, Peer

_RETRY_SECONDS = 0.5


class ConnectionPool:
    def __init__(
        self,
        dialer: Dialer,
        on_delivery: Callable[[str, Delivery, Sequence[memoryview]], None],
        attend: Callable[[Peer], Coroutine[None, None, None]],
    ) -> None:
        """`attend` is run for each connection, and is to return when that has failed."""
        self._dialer = dialer
        self._on_delivery = on_delivery
        self._attend = attend
        self._wanted: Counter[str] = Counter()
        self._peers: dict[str, Peer] = {}
        self._failures: dict[str, str] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}

    @contextmanager
    def using(self, addresses: Iterable[str]) -> Iterator[None]:
        distinct = set(addresses)
        self._wanted.update(distinct)
        for address in distinct - self._tasks.keys():
            self._open(address)
            self._tasks[address] = asyncio.create_task(self._keep(address))
        try:
            yield
        finally:
            self._wanted -= Counter(distinct)
            for address in distinct - self._wanted.keys():
                self._tasks.pop(address).cancel()
                self._peers.pop(address).close()
                self._failures.pop(address, None)

    def peer(self, address: str) -> Peer:
        return self._peers[address]

    def is_up(self, address: str) -> bool:
        return address in self._peers and self._peers[address].up

    def failure(self, address: str) -> str | None:
        """Why a worker is known to be down. None while it is up, or on its first try."""
        peer = self._peers[address]
        return None if peer.up else peer.failure or self._failures.get(address)

    def send(self, address: str, message: Tensors, frames: Sequence[memoryview]) -> None:
        self._peers[address].send(message, frames)

    def _open(self, address: str) -> None:
        self._peers[address] = Peer(self._dialer, address, partial(self._on_delivery, address))

    async def _keep(self, address: str) -> None:
        while True:
            peer = self._peers[address]
            await self._attend(peer)
            self._failures[address] = peer.failure or "it is not answering"
            await asyncio.sleep(_RETRY_SECONDS)
            self._open(address)
