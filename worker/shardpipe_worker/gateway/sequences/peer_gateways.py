"""The connections to the pipeline's other gateways, with which this one shares its streams."""

import asyncio
import logging
from contextlib import AbstractAsyncContextManager, ExitStack, nullcontext, suppress
from dataclasses import dataclass
from typing import cast

import msgspec

from shardpipe.api.control import Failure, PeerList
from shardpipe.api.plan import Plan
from shardpipe.api.sequence import SequenceInfo
from shardpipe_worker.gateway.connections import ConnectionPool
from shardpipe_worker.gateway.sequences.distributed_lock import SequenceLock
from shardpipe_worker.gateway.sequences.window_store import WindowStore
from shardpipe_worker.transport import messages
from shardpipe_worker.transport.listener import Listener
from shardpipe_worker.transport.peer import Dialer, Peer, PeerDownError
from shardpipe_worker.transport.sequence_messages import (
    LockRequest,
    PeerHello,
    ReplicationResult,
    WindowSnapshot,
)

_log = logging.getLogger(__name__)

_ALONE_AFTER_SECONDS = 10
"""How long streams wait, after the start, to hear who else there is."""


@dataclass(frozen=True)
class _Sibling:
    peer: Peer

    async def claim(self, claim: LockRequest) -> WindowSnapshot | None:
        with suppress(PeerDownError):
            return await self.peer.call(
                claim, cast(type[WindowSnapshot | None], WindowSnapshot | None)
            )
        return None

    async def copy(self, copy: WindowSnapshot) -> ReplicationResult | None:
        with suppress(PeerDownError):
            return await self.peer.call(copy, ReplicationResult)
        return None


class PeerGateways:
    def __init__(self, dialer: Dialer, streams: WindowStore) -> None:
        assert dialer.identity
        self.peer_list: PeerList | None = None
        self._turns = SequenceLock(dialer.identity, streams, self)
        self._dialer = dialer
        self._roster = ConnectionPool(dialer, lambda *_: None, self._attend)
        self._connections = ExitStack()
        self._introduced = asyncio.Event()
        self._listener: Listener | None = None
        self._tasks: set[asyncio.Task[None]] = set()

    def turn_for(
        self, sequence: SequenceInfo | None, plan: Plan | None
    ) -> AbstractAsyncContextManager[None]:
        """A source needs none: it feeds one gateway, and fills the next one's windows itself."""
        if self._listener and plan and plan.flow.windows and sequence and not sequence.source:
            return self._turns.take(sequence.id)
        return nullcontext()

    def listen(self, address: str) -> None:
        self._listener = Listener(self._dialer.data, address, self._dialer.keys)
        self._listener.serve(self._on_message)
        asyncio.get_running_loop().call_later(_ALONE_AFTER_SECONDS, self._introduced.set)

    def meet(self, peer_list: PeerList) -> None:
        earlier, self._connections = self._connections, ExitStack()
        self._connections.enter_context(self._roster.using(peer_list.others))
        earlier.close()
        self.peer_list = peer_list
        self._introduced.set()

    async def present(self) -> list[_Sibling]:
        await self._introduced.wait()
        others = self.peer_list.others if self.peer_list else ()
        return [_Sibling(self._roster.peer(one)) for one in others if not self._roster.failure(one)]

    async def _attend(self, peer: Peer) -> None:
        lost = asyncio.Event()
        peer.on_alarm = lost.set
        if await peer.reached() and (known := self.peer_list):
            _log.info("Sharing streams with the gateway at %s", peer.address)
            others = tuple(sorted({known.own, *known.others} - {peer.address}))
            with suppress(PeerDownError):
                await peer.call(PeerHello(PeerList(peer.address, others)), type(None))
            await self._turns.catch_up(_Sibling(peer))
            await lost.wait()
            _log.warning("Lost the gateway at %s: %s", peer.address, peer.failure)

    def _on_message(self, sender: bytes, message: object, _: object) -> None:
        if isinstance(message, messages.RpcRequest):
            # Tasks start in the order made, so calls take effect in the order sent.
            task = asyncio.create_task(self._reply(sender, message))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)

    async def _reply(self, sender: bytes, call: messages.RpcRequest) -> None:
        value: object = None
        failure = None
        try:
            match call.question:
                case LockRequest() as claim:
                    value = await self._turns.on_claim(claim)
                case WindowSnapshot() as copy:
                    value = self._turns.on_copy(copy)
                case PeerHello(peer_list) if self.peer_list is None:
                    self.meet(peer_list)
        except Exception as error:
            _log.exception("%s failed", type(call.question).__name__)
            failure = Failure.of(error)
        assert self._listener
        answer = messages.RpcReply(call.id, msgspec.Raw(messages.encode(value)), failure)
        self._listener.send(sender, answer)
