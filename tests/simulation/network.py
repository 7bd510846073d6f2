"""An in-memory network, and the connection that stands in for `Peer` on it."""

import asyncio
from contextlib import suppress

from shardpipe_worker.transport.messages import SyncNow
from shardpipe_worker.transport.peer import PeerDownError

HEARTBEAT_SECONDS = 1.5
"""How long a connection lasts once its other end is silent."""
_CLOSED = "its connection closed"


class Network:
    """Hosts are named by their addresses. A link that is down delays messages, as TCP does."""

    def __init__(self):
        self.workers = {}
        self.connections = {}
        self._isolated, self._cut = set(), set()

    def reaches(self, one, other):
        return self._isolated.isdisjoint((one, other)) and frozenset((one, other)) not in self._cut

    def isolate(self, host):
        """Cut all of a host's links. To its peers, a frozen or unpowered host is the same."""
        self._isolated.add(host)
        self.update()

    def cut(self, one, other):
        self._cut.add(frozenset((one, other)))
        self.update()

    def restore(self, *hosts):
        """Undo `isolate(host)` or `cut(one, other)`."""
        self._isolated -= set(hosts) if len(hosts) == 1 else set()
        self._cut.discard(frozenset(hosts))
        self.update()

    def update(self):
        for connection in list(self.connections):
            connection.update()


class Connection:
    """From a gateway or a worker to a worker. Like `Peer`, it never reconnects."""

    def __init__(self, network, source, address, on_delivery=None):
        self.source, self.address = source, address
        self.failure = None
        self.on_state_change = lambda: None
        self._network, self._on_delivery = network, on_delivery
        self._loop = asyncio.get_running_loop()
        self._worker = self._timeout = None
        self._delayed, self._calls = [], []
        network.connections[self] = None
        self._loop.call_soon(self.update)

    @property
    def up(self):
        return self._worker is not None and self.failure is None

    @property
    def has_exited(self):
        return self.failure == _CLOSED

    def send(self, message, frames=()):
        self._carry(lambda: self._worker.on_tensors(message, frames))

    async def call(self, request, reply_type):
        if self.failure:
            raise PeerDownError(self.failure)
        reply = self._loop.create_future()
        self._calls.append(reply)

        def respond(value):
            self._carry(lambda: reply.done() or reply.set_result(value))

        self._carry(lambda: self._worker.on_call(self, request, respond))
        try:
            value = await reply
        finally:
            self._calls.remove(reply)
        if isinstance(value, Exception):
            raise value
        return value

    def send_back(self, message, frames=()):
        if isinstance(message, SyncNow):
            self._carry(lambda: self.on_state_change())
        else:
            self._carry(lambda: self._on_delivery(message, frames))

    def close(self, reason="it is no longer used"):
        if self.failure:
            return
        self.failure = reason
        del self._network.connections[self]
        for reply in self._calls:
            with suppress(asyncio.InvalidStateError):
                reply.set_result(PeerDownError(reason))
        self.on_state_change()

    def update(self):
        """Follow a change in the network: connect, deliver what was delayed, or start to fail."""
        if self.failure:
            return
        worker = self._network.workers.get(self.address)
        is_reachable = self._network.reaches(self.source, self.address)
        if is_reachable and self._worker not in (None, worker):
            self.close(_CLOSED)
        elif is_reachable and worker:
            self._worker = worker
            if self._timeout:
                self._timeout = self._timeout.cancel()
            delayed, self._delayed = self._delayed, []
            for action in delayed:
                self._carry(action)
        elif self._timeout is None:
            reason = "it stopped answering heartbeats" if self._worker else "it does not answer"
            self._timeout = self._loop.call_later(HEARTBEAT_SECONDS, self.close, reason)

    def _carry(self, action):
        """Run `action` at the other end, in the order of these calls."""
        if self._timeout or self._worker is None:
            self._delayed.append(action)
        else:
            self._loop.call_soon(lambda: self.failure or action())
