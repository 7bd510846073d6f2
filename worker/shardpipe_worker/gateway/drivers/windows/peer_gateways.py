"""The connections to the pipeline's other gateways, with which it shares its sequences."""

import asyncio
import logging
from contextlib import AbstractAsyncContextManager, ExitStack, nullcontext, suppress
from dataclasses import dataclass
from typing import cast

from shardpipe.api.control import OnProgress, PeerList
from shardpipe.api.flow import SequenceInfo
from shardpipe.api.plan import Plan
from shardpipe_worker.gateway.connections import ConnectionPool
from shardpipe_worker.gateway.drivers.windows.replication import SequenceLock
from shardpipe_worker.gateway.drivers.windows.store import WindowStore
from shardpipe_worker.transport.listener import Listener, RpcServer
from shardpipe_worker.transport.messages import RpcBody, RpcRequest
from shardpipe_worker.transport.peer import Dialer, Peer, PeerDownError
from shardpipe_worker.transport.sequence_messages import (
    LockRequest,
    PeerHello,
    ReplicationResult,
    WindowSnapshot,
)

_log = logging.getLogger(__name__)

_PEER_LIST_WAIT_SECONDS = 10
"""For this long after start-up, requests of a sequence wait for the list of peers to arrive."""


@dataclass(frozen=True)
class _RemoteGateway:
    peer: Peer

    async def request_lock(self, request: LockRequest) -> WindowSnapshot | None:
        reply_type = cast(type[WindowSnapshot | None], WindowSnapshot | None)
        with suppress(PeerDownError):
            return await self.peer.call(request, reply_type)
        return None

    async def replicate(self, snapshot: WindowSnapshot) -> ReplicationResult | None:
        with suppress(PeerDownError):
            return await self.peer.call(snapshot, ReplicationResult)
        return None


class PeerGateways:
    def __init__(self, dialer: Dialer, store: WindowStore) -> None:
        assert dialer.identity
        self.peer_list: PeerList | None = None
        self._lock = SequenceLock(dialer.identity, store, self)
        self._dialer = dialer
        self._pool = ConnectionPool(dialer, lambda *_: None, self._monitor)
        self._connections = ExitStack()
        self._has_peer_list = asyncio.Event()
        self._listener: Listener | None = None

    def lock(self, sequence: SequenceInfo, plan: Plan | None) -> AbstractAsyncContextManager[None]:
        """Lock a sequence. A camera's needs none: it feeds one gateway, and refills the next."""
        if self._listener and plan and plan.flow.windows and not sequence.source:
            return self._lock.hold(sequence.id)
        return nullcontext()

    def listen(self, address: str) -> None:
        self._listener = Listener(self._dialer.data_context, address, self._dialer.keys)
        server = RpcServer(self._listener, self._handle_rpc)

        def on_message(sender: bytes, message: object, _: object) -> None:
            if isinstance(message, RpcRequest):
                server.accept(sender, message)

        self._listener.serve(on_message)
        asyncio.get_running_loop().call_later(_PEER_LIST_WAIT_SECONDS, self._has_peer_list.set)

    def set_peers(self, peer_list: PeerList) -> None:
        earlier, self._connections = self._connections, ExitStack()
        self._connections.enter_context(self._pool.using(peer_list.others))
        earlier.close()  # Only now, so that connections in both lists stay open.
        self.peer_list = peer_list
        self._has_peer_list.set()

    async def live_peers(self) -> list[_RemoteGateway]:
        await self._has_peer_list.wait()
        others = self.peer_list.others if self.peer_list else ()
        live = (address for address in others if not self._pool.failure(address))
        return [_RemoteGateway(self._pool.peer(address)) for address in live]

    async def _monitor(self, peer: Peer) -> None:
        """Send a connected peer its peer list and every sequence, then wait until it is lost."""
        lost = asyncio.Event()
        peer.on_state_change = lost.set
        if await peer.wait_until_up() and (known := self.peer_list):
            _log.info("Sharing sequences with the gateway at %s", peer.address)
            others = tuple(sorted({known.own, *known.others} - {peer.address}))
            with suppress(PeerDownError):
                await peer.call(PeerHello(PeerList(peer.address, others)), type(None))
            await self._lock.catch_up(_RemoteGateway(peer))
            await lost.wait()
            _log.warning("Lost the gateway at %s: %s", peer.address, peer.failure)

    async def _handle_rpc(self, sender: bytes, body: RpcBody, on_progress: OnProgress) -> object:
        match body:
            case LockRequest():
                return await self._lock.on_lock_request(body)
            case WindowSnapshot():
                return self._lock.on_snapshot(body)
            case PeerHello(peer_list) if self.peer_list is None:
                self.set_peers(peer_list)
        return None
