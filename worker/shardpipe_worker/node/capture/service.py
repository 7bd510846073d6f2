"""Captures each source while a gateway subscribes to it, and restarts its decoder with backoff."""

import asyncio
import logging

from msgspec.structs import replace

from shardpipe.api.status import CaptureState, SourceStatus
from shardpipe.video.source import CAPTURE_BYTES
from shardpipe_worker.node.capture.decoder import Decoder
from shardpipe_worker.node.capture.messages import DecoderConfig, DecoderReport
from shardpipe_worker.node.capture.relay import Relay, SendToGateway
from shardpipe_worker.transport import camera_messages as m

_log = logging.getLogger(__name__)

_MIN_BACKOFF_SECONDS, _MAX_BACKOFF_SECONDS = 1.0, 10.0
_LINGER_TICKS = 10  # How long a source stays open without a gateway, in case one comes back.


class CaptureService:
    def __init__(self, send: SendToGateway) -> None:
        self._send = send
        self._captures: dict[str, _SourceCapture] = {}

    def reserved_bytes(self) -> int:
        """Return the memory that open sources take from the worker's budget."""
        return CAPTURE_BYTES * sum(each.config is not None for each in self._captures.values())

    def on_message(self, gateway: str, message: m.ToCamera) -> None:
        name = message.config.source.name if isinstance(message, m.Subscribe) else message.source
        if name not in self._captures:
            self._captures[name] = _SourceCapture(self._send)
        self._captures[name].on_message(gateway, message)


class _SourceCapture:
    """One source: connects its decoder to its relay, and reports its state to the gateways."""

    def __init__(self, send: SendToGateway) -> None:
        self.config: DecoderConfig | None = None  # None while the source is closed.
        self._send = send
        self._relay = Relay(send)
        self._decoder: Decoder | None = None
        self._tasks: list[asyncio.Task[None]] = []
        self._state: CaptureState = "Connecting"
        self._message = ""  # Why the source is failing, if it is.
        self._motion = False

    def on_message(self, gateway: str, message: m.ToCamera) -> None:
        if isinstance(message, m.Subscribe):
            self._relay.on_subscribe(gateway, message)
            self._apply_config()
            self._send(gateway, self._status_report())
        else:
            self._relay.on_result(message)
        self._update_backpressure()

    def _apply_config(self) -> None:
        capture = self._relay.config
        assert capture
        if (config := DecoderConfig(capture.source, capture.frame_format)) != self.config:
            self._close()
            self.config = config
            self._tasks = [asyncio.create_task(c) for c in (self._capture(config), self._tick())]

    def _close(self) -> None:
        for task in self._tasks:
            task.cancel()
        self.config = self._decoder = None
        self._state, self._message, self._motion = "Connecting", "", False
        self._relay.restart_sequence()

    async def _tick(self) -> None:
        idle_ticks = 0
        while idle_ticks < _LINGER_TICKS:
            await asyncio.sleep(m.SUBSCRIBE_SECONDS)
            self._relay.tick()
            self._update_backpressure()
            idle_ticks = 0 if self._relay.gateways else idle_ticks + 1
        self._close()

    async def _capture(self, config: DecoderConfig) -> None:
        backoff_seconds = _MIN_BACKOFF_SECONDS
        while True:
            self._decoder = Decoder(config, self._relay.target_queue_length, self._on_report)
            try:
                failure = await self._decoder.run()
            except OSError as error:
                failure = f"The process that decodes it can't start: {error.strerror}."
            if failure != self._message:
                _log.warning("Source %s: %s", config.source.name, failure)
            if self._state == "Capturing":  # This run worked for a while.
                backoff_seconds = _MIN_BACKOFF_SECONDS
            self._set_state("Failing", failure, motion=False)
            await asyncio.sleep(backoff_seconds)
            backoff_seconds = min(2 * backoff_seconds, _MAX_BACKOFF_SECONDS)

    def _on_report(self, report: DecoderReport) -> None:
        if self._state != "Capturing":  # A new decoder's first report follows a gap in the video.
            self._relay.restart_sequence()
        self._relay.count_dropped(report.dropped)
        if report.content is not None:
            self._relay.add_frame(report.content, report.captured_at)
        if (self._state, self._motion) != ("Capturing", report.motion):
            self._set_state("Capturing", "", motion=report.motion)

    def _update_backpressure(self) -> None:
        if self._decoder:
            # Until a new decoder reports, the pending frames are those of the previous one.
            in_flight = self._relay.in_flight if self._state == "Capturing" else 0
            self._decoder.set_backpressure(in_flight, self._relay.target_queue_length)

    def _set_state(self, state: CaptureState, message: str, *, motion: bool) -> None:
        self._state, self._message, self._motion = state, message, motion
        for gateway in self._relay.gateways:
            self._send(gateway, self._status_report())

    def _status_report(self) -> m.SourceReport:
        assert self._relay.config
        source, frames, dropped = self._relay.config.source, self._relay.frames, self._relay.dropped
        status = SourceStatus(source.name, source.node, self._state, self._message, self._motion)
        return m.SourceReport(replace(status, frames=frames, dropped=dropped))
