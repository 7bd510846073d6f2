"""One source as a gateway sees it, through a connection of its own to the worker that has it."""

import dataclasses
import logging
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import msgspec
from msgspec.structs import replace

from shardpipe.api.source import SourceStatus
from shardpipe.api.spec import Source
from shardpipe_worker.gateway.frontend.backend import Backend
from shardpipe_worker.gateway.sources import metrics
from shardpipe_worker.gateway.sources.feeder import Feeder
from shardpipe_worker.gateway.sources.subscription import Subscription, server_sent
from shardpipe_worker.transport.camera_messages import (
    CameraFrame,
    CameraResult,
    FromCamera,
    SourceReport,
    Subscribe,
)
from shardpipe_worker.transport.peer import Dialer, Peer

_log = logging.getLogger(__name__)


class SourceClient:
    def __init__(
        self, source: Source, dialer: Dialer, backend: Backend, on_status: Callable[[], None]
    ) -> None:
        self.status = SourceStatus(source.name, source.node, "Connecting")
        self.subscriptions: set[Subscription] = set()
        self._dialer = dataclasses.replace(dialer, identity=f"{dialer.identity}/{source.name}")
        self._on_status = on_status
        self._feeder = Feeder(backend, self._send)
        self._peer: Peer | None = None
        self._connection = ""
        self._tune: Subscribe | None = None

    def tune(self, tune: Subscribe, address: str | None, *, is_recorder: bool) -> None:
        """Call every TUNE_SECONDS. `address` is that of the worker on the source's node."""
        self._tune, node = tune, tune.feed.source.node
        self._update(replace(self.status, node=node, recorder=is_recorder))
        if self._peer and (self._peer.failure or self._peer.address != address):
            self._disconnect()
        if address is None:
            self._fail(f"The pipeline has no worker on {node}.")
        elif self._peer is None:
            self._connection = secrets.token_hex(6)
            self._peer = Peer(self._dialer, address)
            self._peer.on_feed, self._peer.on_alarm = self._receive, self._on_alarm
        self._repeat()

    def close(self) -> None:
        self._disconnect()
        metrics.forget(self.status.name)
        for subscription in self.subscriptions:
            subscription.close()

    @contextmanager
    def subscribe(self) -> Iterator[Subscription]:
        subscription = Subscription()
        subscription.put(self._status_event())
        self.subscriptions.add(subscription)
        self._repeat()
        try:
            yield subscription
        finally:
            self.subscriptions.remove(subscription)

    def _repeat(self) -> None:
        if self._tune:
            is_wanted = bool(self.subscriptions)
            self._send(replace(self._tune, connection=self._connection, has_subscribers=is_wanted))

    def _send(self, message: Subscribe | CameraResult) -> None:
        if self._peer:
            self._peer.send(message)

    def _receive(self, message: FromCamera) -> None:
        match message:
            case CameraFrame():
                self._feeder.take(message)
            case CameraResult():
                self._publish(server_sent("result", message.event))
            case SourceReport(status):
                self._update(replace(status, recorder=self.status.recorder))

    def _on_alarm(self) -> None:
        if self._peer and self._peer.failure:
            self._fail(f"The worker of {self.status.node} is lost: {self._peer.failure}.")

    def _disconnect(self) -> None:
        peer, self._peer = self._peer, None
        if peer:
            peer.close()
        self._feeder.stop()

    def _fail(self, message: str) -> None:
        self._update(replace(self.status, state="Failing", message=message, motion=False))

    def _update(self, status: SourceStatus) -> None:
        before, self.status = self.status, status
        metrics.observe(before, status)
        if (before.state, before.message) != (status.state, status.message):
            level = logging.WARNING if status.state == "Failing" else logging.INFO
            _log.log(level, "Source %s: %s", status.name, status.message or status.state)
        if replace(before, frames=status.frames, dropped=status.dropped) != status:
            self._publish(self._status_event())
        self._on_status()

    def _status_event(self) -> bytes:
        return server_sent("status", msgspec.json.encode(self.status))

    def _publish(self, event: bytes) -> None:
        for subscription in self.subscriptions:
            subscription.put(event)
