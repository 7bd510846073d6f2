"""Captures each source for as long as a gateway tunes in to it, and tries again when it fails."""

import asyncio
import logging
from collections.abc import Callable

from shardpipe.api.source import CaptureState, SourceStatus
from shardpipe.video.budget import CAPTURE_BYTES
from shardpipe_worker.node.capture.decoder import Decoder
from shardpipe_worker.node.capture.messages import DecoderConfig, DecoderReport
from shardpipe_worker.node.capture.relay import Relay
from shardpipe_worker.transport.camera_messages import (
    SUBSCRIBE_SECONDS,
    FromCamera,
    SourceReport,
    Subscribe,
    ToCamera,
)

_log = logging.getLogger(__name__)

_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 1.0, 10.0
_LINGER_TICKS = 10
"""How long a camera stays open with no gateway, in case one comes back."""

_Send = Callable[[str, FromCamera], None]


class Cameras:
    def __init__(self, send: _Send) -> None:
        self._send = send
        self._cameras: dict[str, _Camera] = {}

    def taken_bytes(self) -> int:
        return CAPTURE_BYTES * sum(camera.is_open for camera in self._cameras.values())

    def on_message(self, gateway: str, message: ToCamera) -> None:
        name = message.feed.source.name if isinstance(message, Subscribe) else message.source
        if name not in self._cameras:
            self._cameras[name] = _Camera(self._send)
        self._cameras[name].on_message(gateway, message)


class _Camera:
    def __init__(self, send: _Send) -> None:
        self._send = send
        self._relay = Relay(send)
        self._order: DecoderConfig | None = None
        self._decoder: Decoder | None = None
        self._capturing: asyncio.Task[None] | None = None
        self._ticking: asyncio.Task[None] | None = None
        self._state: CaptureState = "Connecting"
        self._message = ""
        self._motion = False

    @property
    def is_open(self) -> bool:
        return self._order is not None

    def on_message(self, gateway: str, message: ToCamera) -> None:
        if isinstance(message, Subscribe):
            self._relay.tune(gateway, message)
            self._follow_feed()
            self._send(gateway, self._report())
        else:
            self._relay.settle(message)
        self._press()

    def _follow_feed(self) -> None:
        feed = self._relay.feed
        assert feed
        if (order := DecoderConfig(feed.source, feed.form)) != self._order:
            self._close()
            self._order = order
            self._capturing = asyncio.create_task(self._capture(order))
            self._ticking = asyncio.create_task(self._tick())

    def _close(self) -> None:
        for task in filter(None, (self._capturing, self._ticking)):
            task.cancel()
        self._order = self._decoder = None
        self._state, self._message, self._motion = "Connecting", "", False
        self._relay.start_anew()

    async def _tick(self) -> None:
        lonely_ticks = 0
        while lonely_ticks < _LINGER_TICKS:
            await asyncio.sleep(SUBSCRIBE_SECONDS)
            self._relay.tick()
            self._press()
            lonely_ticks = 0 if self._relay.gateways else lonely_ticks + 1
        self._close()

    async def _capture(self, order: DecoderConfig) -> None:
        pause_seconds = _FIRST_PAUSE_SECONDS
        while True:
            self._decoder = Decoder(order, self._relay.mark)
            try:
                failure = await self._decoder.run(self._on_sighting)
            except OSError as error:
                failure = f"The process that decodes it can't start: {error.strerror}."
            if failure != self._message:
                _log.warning("Source %s: %s", order.source.name, failure)
            if self._state == "Capturing":
                pause_seconds = _FIRST_PAUSE_SECONDS
            self._announce("Failing", failure, motion=False)
            await asyncio.sleep(pause_seconds)
            pause_seconds = min(2 * pause_seconds, _LONGEST_PAUSE_SECONDS)

    def _on_sighting(self, sighting: DecoderReport) -> None:
        if self._state != "Capturing":
            self._relay.start_anew()
        self._relay.drop(sighting.dropped)
        if sighting.content is not None:
            self._relay.add(sighting.content, sighting.captured_at)
        if (self._state, self._motion) != ("Capturing", sighting.motion):
            self._announce("Capturing", "", motion=sighting.motion)

    def _press(self) -> None:
        if self._decoder:
            under_way = self._relay.under_way if self._state == "Capturing" else 0
            self._decoder.press(under_way, self._relay.mark)

    def _announce(self, state: CaptureState, message: str, *, motion: bool) -> None:
        self._state, self._message, self._motion = state, message, motion
        for gateway in self._relay.gateways:
            self._send(gateway, self._report())

    def _report(self) -> SourceReport:
        relay = self._relay
        assert relay.feed
        status = SourceStatus(
            relay.feed.source.name,
            relay.feed.source.node,
            self._state,
            self._message,
            self._motion,
            frames=relay.frames,
            dropped=relay.dropped,
        )
        return SourceReport(status)
