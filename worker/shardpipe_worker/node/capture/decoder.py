"""Runs the decoder process of a source, and kills it if it hangs or exceeds its memory."""

import asyncio
import os
import sys
from collections.abc import Callable
from contextlib import suppress

import msgspec
import psutil

from shardpipe.system.process import describe_exit
from shardpipe.units import format_bytes
from shardpipe.video.source import DECODER_BYTES
from shardpipe_worker.node.capture import messages
from shardpipe_worker.node.capture.messages import Backpressure, DecoderConfig, DecoderReport

_START_SECONDS = 60  # The longest wait for the first report.
_SILENCE_SECONDS = 15
"""The longest wait for a later report. It exceeds the video reader's own timeout, which does not
cover a device or a hung decoder."""

_OnReport = Callable[[DecoderReport], None]


class Decoder:
    """One run of the decoder process."""

    def __init__(self, config: DecoderConfig, target_length: int, on_report: _OnReport) -> None:
        self._config = config
        self._on_report = on_report
        self._backpressure = Backpressure(0, target_length)
        self._stdin: asyncio.StreamWriter | None = None
        self._received_frames = 0

    def set_backpressure(self, in_flight: int, target_length: int) -> None:
        backpressure = Backpressure(self._received_frames - in_flight, target_length)
        if backpressure != self._backpressure:
            self._backpressure = backpressure
            self._write(backpressure)

    async def run(self) -> str:
        """Run the process until it fails, and return the reason."""
        child = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "shardpipe_worker.node.capture.child"),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
        self._stdin = child.stdin
        try:
            self._write(self._config)
            self._write(self._backpressure)
            return await self._read_reports(child)
        except (asyncio.IncompleteReadError, psutil.NoSuchProcess):
            return f"The process that decodes it {describe_exit(await child.wait())}."
        finally:
            self._stdin = None
            with suppress(ProcessLookupError):
                child.kill()
            await child.communicate()

    async def _read_reports(self, child: asyncio.subprocess.Process) -> str:
        assert child.stdout
        process, timeout_seconds = psutil.Process(child.pid), _START_SECONDS
        while True:
            try:
                async with asyncio.timeout(timeout_seconds):
                    length = int.from_bytes(await child.stdout.readexactly(messages.LENGTH_BYTES))
                    encoded = await child.stdout.readexactly(length)
            except TimeoutError:
                return f"No frame came for {timeout_seconds} s."
            report = msgspec.msgpack.decode(encoded, type=DecoderReport)
            if report.failure:
                return report.failure
            if process.memory_info().rss > DECODER_BYTES:
                return (
                    f"Decoding it takes more than the {format_bytes(DECODER_BYTES)} that are set "
                    "aside. Use a stream with a smaller picture."
                )
            self._received_frames += report.content is not None
            self._on_report(report)
            timeout_seconds = _SILENCE_SECONDS

    def _write(self, message: DecoderConfig | Backpressure) -> None:
        if self._stdin and not self._stdin.is_closing():
            self._stdin.write(msgspec.json.encode(message) + b"\n")
