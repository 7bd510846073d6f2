"""Runs the process that decodes a source, and holds it to its memory and to signs of life."""

import asyncio
import os
import sys
from collections.abc import Callable
from contextlib import suppress

import msgspec
import psutil

from shardpipe.system.exit_status import describe_exit
from shardpipe.units import format_bytes
from shardpipe.video.budget import PROCESS_BYTES
from shardpipe_worker.node.capture.messages import (
    LENGTH_BYTES,
    Backpressure,
    DecoderConfig,
    DecoderReport,
)

_START_SECONDS = 60
_SILENCE_SECONDS = 15
"""Longer than the reader's own limit, which does not cover a device or a hung decoder."""


class Decoder:
    """One try at a source."""

    def __init__(self, order: DecoderConfig, mark: int) -> None:
        self._order = order
        self._pressure = Backpressure(0, mark)
        self._stdin: asyncio.StreamWriter | None = None
        self._received = 0

    def press(self, under_way: int, mark: int) -> None:
        pressure = Backpressure(self._received - under_way, mark)
        if pressure != self._pressure:
            self._pressure = pressure
            self._say(pressure)

    async def run(self, on_sighting: Callable[[DecoderReport], None]) -> str:
        """Returns why it failed."""
        child = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "shardpipe_worker.node.capture.child"),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
        self._stdin = child.stdin
        try:
            self._say(self._order)
            self._say(self._pressure)
            return await self._follow(child, on_sighting)
        except (asyncio.IncompleteReadError, psutil.NoSuchProcess):
            return f"The process that decodes it {describe_exit(await child.wait())}."
        finally:
            self._stdin = None
            with suppress(ProcessLookupError):
                child.kill()
            await child.communicate()

    async def _follow(
        self, child: asyncio.subprocess.Process, on_sighting: Callable[[DecoderReport], None]
    ) -> str:
        assert child.stdout
        process, patience_seconds = psutil.Process(child.pid), _START_SECONDS
        while True:
            try:
                async with asyncio.timeout(patience_seconds):
                    length = int.from_bytes(await child.stdout.readexactly(LENGTH_BYTES))
                    encoded = await child.stdout.readexactly(length)
            except TimeoutError:
                return f"No frame came for {patience_seconds} s."
            sighting = msgspec.msgpack.decode(encoded, type=DecoderReport)
            if sighting.failure:
                return sighting.failure
            if process.memory_info().rss > PROCESS_BYTES:
                return (
                    f"Decoding it takes more than the {format_bytes(PROCESS_BYTES)} that are set "
                    "aside. Use a stream with a smaller picture."
                )
            self._received += sighting.content is not None
            on_sighting(sighting)
            patience_seconds = _SILENCE_SECONDS

    def _say(self, line: DecoderConfig | Backpressure) -> None:
        if self._stdin and not self._stdin.is_closing():
            self._stdin.write(msgspec.json.encode(line) + b"\n")
