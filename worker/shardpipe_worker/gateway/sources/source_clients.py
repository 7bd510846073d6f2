"""A client for each source of the rollout in use: it runs the frames and publishes the results."""

import asyncio
import dataclasses
import logging
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

import msgspec
from msgspec.structs import replace
from prometheus_client import Counter, Gauge

from shardpipe.api.control import Rollout
from shardpipe.api.flow import SequenceInfo
from shardpipe.api.spec import Source
from shardpipe.api.status import SourceStatus
from shardpipe.errors import ShardpipeError
from shardpipe.protocol.frame_result import FrameResult, encode_result
from shardpipe.video.frame_dropping import target_queue_length
from shardpipe.video.frame_format import frame_format_for, frame_to_inputs
from shardpipe_worker.gateway.frontend.backend import Backend
from shardpipe_worker.gateway.frontend.endpoint import off_loop_if_large
from shardpipe_worker.gateway.frontend.outcomes import error_message, record_request
from shardpipe_worker.gateway.sources.subscription import Subscription, encode_event
from shardpipe_worker.transport import camera_messages as messages
from shardpipe_worker.transport.camera_messages import CameraFrame, CameraResult
from shardpipe_worker.transport.peer import Dialer, Peer

_log = logging.getLogger(__name__)

# Every gateway reports the same values, whichever runs the frames.
_FRAMES = Counter("shardpipe_source_frames", "Frames that a source has captured.", ["source"])
_DROPPED = Counter(
    "shardpipe_source_dropped_frames", "Frames that the pipeline had no room for.", ["source"]
)
_UP = Gauge("shardpipe_source_up", "Whether frames come from the camera.", ["source"])
_RECORDER = Gauge(
    "shardpipe_source_recorder", "Whether a source's node has handed over its shards.", ["source"]
)


class SourceBackend(Backend, Protocol):
    """What sources need of the rest of the gateway, in addition to what the front ends need."""

    @property
    def serving(self) -> Rollout | None:
        """The rollout that `plan` belongs to. None before the first."""

    def update_sources(self, sources: tuple[SourceStatus, ...]) -> None:
        """Receive the latest status of every source. Motion may change the plan."""


class SourceClients:
    def __init__(self, backend: SourceBackend, dialer: Dialer) -> None:
        self.by_source: dict[str, SourceClient] = {}
        self.takes_frames = True
        """A gateway that is about to stop clears this, so that another takes over at once."""
        self._backend = backend
        self._dialer = dialer

    def statuses(self) -> tuple[SourceStatus, ...]:
        return tuple(client.status for client in self.by_source.values())

    async def run(self) -> None:
        while True:
            self.sync()
            await asyncio.sleep(messages.SUBSCRIBE_SECONDS)

    def sync(self) -> None:
        """Match the clients to the rollout in use, and send each one's worker a `Subscribe`."""
        backend, rollout, plan = self._backend, self._backend.serving, self._backend.plan
        if rollout is None or plan is None:
            return
        sources = {source.name: source for source in rollout.spec.sources}
        for name in self.by_source.keys() - sources.keys():
            self.by_source.pop(name).close()
            self._report()
        takes_frames = self.takes_frames and backend.unready_reason is None
        for name, source in sources.items():
            if name not in self.by_source:
                self.by_source[name] = SourceClient(source, self._dialer, backend, self._report)
            client = self.by_source[name]
            lookback = messages.Lookback.of(rollout.plan.flow)
            config = messages.CaptureConfig(source, frame_format_for(rollout.plan), lookback)
            target_length = target_queue_length(plan) if takes_frames else 0
            request = messages.Subscribe(config, rollout.generation, target_length)
            is_recorder = client.status.motion and all(n.name != source.node for n in plan.nodes)
            client.renew(request, rollout.workers.get(source.node), is_recorder=is_recorder)

    def _report(self) -> None:
        self._backend.update_sources(self.statuses())


class SourceClient:
    """A gateway's view of one source, over a dedicated connection to the capturing worker."""

    def __init__(
        self, source: Source, dialer: Dialer, backend: Backend, on_status: Callable[[], None]
    ) -> None:
        self.status = SourceStatus(source.name, source.node, "Connecting")
        self.subscriptions: set[Subscription] = set()
        self._dialer = dataclasses.replace(dialer, identity=f"{dialer.identity}/{source.name}")
        self._on_status = on_status
        self._runner = _FrameRunner(backend, self._send)
        self._peer: Peer | None = None
        self._connection = ""  # A new id for each connection, so that the worker replays frames.
        self._request: messages.Subscribe | None = None

    def renew(self, request: messages.Subscribe, address: str | None, *, is_recorder: bool) -> None:
        """Send `request` to the source's worker at `address`, reconnecting if necessary."""
        self._request, node = request, request.config.source.node
        self._update(replace(self.status, node=node, recorder=is_recorder))
        if self._peer and (self._peer.failure or self._peer.address != address):
            self._disconnect()
        if address is None:
            self._fail(f"The pipeline has no worker on {node}.")
        elif self._peer is None:
            self._connection = secrets.token_hex(6)
            self._peer = Peer(self._dialer, address)
            self._peer.on_notification = self._receive
            self._peer.on_state_change = self._on_state_change
        self._send_request()

    def close(self) -> None:
        self._disconnect()
        for metric in (_FRAMES, _DROPPED, _UP, _RECORDER):
            metric.remove(self.status.name)
        for subscription in self.subscriptions:
            subscription.close()

    @contextmanager
    def subscribe(self) -> Iterator[Subscription]:
        subscription = Subscription()
        subscription.put(self._status_event())
        self.subscriptions.add(subscription)
        self._send_request()
        try:
            yield subscription
        finally:
            self.subscriptions.remove(subscription)

    def _send_request(self) -> None:
        if request := self._request:
            is_wanted = bool(self.subscriptions)
            self._send(replace(request, connection=self._connection, has_subscribers=is_wanted))

    def _send(self, message: messages.ToCamera) -> None:
        if self._peer:
            self._peer.send(message)

    def _receive(self, message: messages.FromCamera) -> None:
        match message:
            case CameraFrame():
                self._runner.submit(message)
            case CameraResult():
                self._publish(encode_event("result", message.event))
            case messages.SourceReport(status):
                self._update(replace(status, recorder=self.status.recorder))

    def _on_state_change(self) -> None:
        if self._peer and self._peer.failure:
            self._fail(f"The worker of {self.status.node} is lost: {self._peer.failure}.")

    def _disconnect(self) -> None:
        peer, self._peer = self._peer, None
        if peer:
            peer.close()
        self._runner.cancel_all()

    def _fail(self, message: str) -> None:
        self._update(replace(self.status, state="Failing", message=message, motion=False))

    def _update(self, status: SourceStatus) -> None:
        before, self.status = self.status, status
        _update_metrics(before, status)
        if (before.state, before.message) != (status.state, status.message):
            level = logging.WARNING if status.state == "Failing" else logging.INFO
            _log.log(level, "Source %s: %s", status.name, status.message or status.state)
        # Subscribers get an event only if something other than the counters has changed.
        if replace(before, frames=status.frames, dropped=status.dropped) != status:
            self._publish(self._status_event())
        self._on_status()

    def _status_event(self) -> bytes:
        return encode_event("status", msgspec.json.encode(self.status))

    def _publish(self, event: bytes) -> None:
        for subscription in self.subscriptions:
            subscription.put(event)


class _FrameRunner:
    """Runs the frames that this gateway receives from a source, as one sequence of requests."""

    def __init__(self, backend: Backend, send: Callable[[CameraResult], None]) -> None:
        self._backend = backend
        self._send = send
        self._sequence_id = secrets.token_hex(16)
        self._epoch: int | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._last_task: asyncio.Task[None] | None = None

    def submit(self, frame: CameraFrame) -> None:
        is_start = frame.epoch != self._epoch
        sequence = SequenceInfo(self._sequence_id, is_start=is_start, source=frame.source)
        if is_start:
            self.cancel_all()
        self._epoch = frame.epoch
        # Tasks start in the order of their creation, which keeps the sequence in order.
        self._last_task = asyncio.create_task(self._answer(frame, sequence, self._last_task))
        self._tasks.add(self._last_task)
        self._last_task.add_done_callback(self._tasks.discard)

    def cancel_all(self) -> None:
        """Cancel the frames in flight. The worker still has them, and replays them."""
        for task in self._tasks:
            task.cancel()
        self._epoch = self._last_task = None

    async def _answer(
        self, frame: CameraFrame, sequence: SequenceInfo, previous: asyncio.Task[None] | None
    ) -> None:
        result, event = FrameResult(frame.number, frame.captured_at, frame.dropped), b""
        try:
            with record_request("source") as record:
                record.request_id = f"{frame.source}/{frame.number}"
                inputs = frame_to_inputs(frame.frame_format, frame.content)
                outputs = await self._backend.infer(inputs, record.request_id, sequence)
                if frame.is_wanted:
                    event = await off_loop_if_large(outputs, encode_result, result, outputs)
        except ShardpipeError as error:
            if frame.is_wanted:
                event = encode_result(replace(result, error=error_message(error)), {})
        if previous:  # The worker expects the results in order.
            await previous
        self._send(CameraResult(frame.source, frame.epoch, frame.number, event))


def _update_metrics(before: SourceStatus, after: SourceStatus) -> None:
    # A worker that has restarted counts from 0 again.
    has_restarted = after.frames < before.frames or after.dropped < before.dropped
    _FRAMES.labels(after.name).inc(after.frames - (0 if has_restarted else before.frames))
    _DROPPED.labels(after.name).inc(after.dropped - (0 if has_restarted else before.dropped))
    _UP.labels(after.name).set(after.state == "Capturing")
    _RECORDER.labels(after.name).set(after.recorder)
