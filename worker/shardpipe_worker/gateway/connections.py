"""A pool of connections to workers or peer gateways, each reopened for as long as it is in use."""

import asyncio
from collections import Counter
from collections.abc import Callable, Coroutine, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from shardpipe_worker.transport.messages import Tensors
from shardpipe_worker.transport.peer import Delivery, Dialer, Peer

_RECONNECT_SECONDS = 0.5


class ConnectionPool:
    def __init__(
        self,
        dialer: Dialer,
        on_delivery: Callable[[str, Delivery, Sequence[memoryview]], None],
        monitor: Callable[[Peer], Coroutine[None, None, None]],
        connect: Callable[..., Peer] = Peer,
    ) -> None:
        """`monitor` runs for each new connection, and has to return when that has failed."""
        self._connect = partial(connect, dialer)
        self._on_delivery = on_delivery
        self._monitor = monitor
        self._users: Counter[str] = Counter()  # By address: the `using` blocks that are open.
        self._peers: dict[str, Peer] = {}
        self._failures: dict[str, str] = {}  # By address: why the previous connection failed.
        self._tasks: dict[str, asyncio.Task[None]] = {}

    @contextmanager
    def using(self, addresses: Iterable[str]) -> Iterator[None]:
        """Keep connections to these addresses open. Uses are counted, and may overlap."""
        distinct = sorted(set(addresses))
        self._users.update(distinct)
        for address in distinct:
            if address not in self._tasks:
                self._open(address)
                self._tasks[address] = asyncio.create_task(self._keep_open(address))
        try:
            yield
        finally:
            self._users -= Counter(distinct)
            for address in distinct:
                if address not in self._users:
                    self._tasks.pop(address).cancel()
                    self._peers.pop(address).close()
                    self._failures.pop(address, None)

    def peer(self, address: str) -> Peer:
        return self._peers[address]

    def is_up(self, address: str) -> bool:
        return address in self._peers and self._peers[address].up

    def failure(self, address: str) -> str | None:
        """Why a peer is known to be down. None while it is up, or at the first try to reach it."""
        peer = self._peers[address]
        return None if peer.up else peer.failure or self._failures.get(address)

    def send(self, address: str, message: Tensors, frames: Sequence[memoryview]) -> None:
        self._peers[address].send(message, frames)

    def _open(self, address: str) -> None:
        self._peers[address] = self._connect(address, partial(self._on_delivery, address))

    async def _keep_open(self, address: str) -> None:
        while True:
            peer = self._peers[address]
            await self._monitor(peer)
            self._failures[address] = peer.failure or "it is not answering"
            await asyncio.sleep(_RECONNECT_SECONDS)
            self._open(address)
