"""A clip that stands in for a camera, and a check of every result that a source gives for it."""

import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import av
import numpy as np
import onnxruntime as ort

from benchmarks import zoo
from shardpipe.api.spec import PipelineSpec
from shardpipe.arrays import Array, Arrays
from shardpipe.errors import UnavailableError
from shardpipe.protocol.client import InferenceClient
from shardpipe.protocol.frame_result import FrameResult, decode_result
from shardpipe.spec.validation import parse_spec
from shardpipe.verify.load_generator import Case, Tally

SOURCE, NODE = "camera", "node-0"
_WINDOW = 4
_LEVELS = 16


@dataclass(frozen=True)
class Arrival:
    at: float
    result: FrameResult
    outputs: Arrays


class Footage:
    """A loop of quiet frames and then moving ones, through a model and a window of its outputs."""

    def __init__(self, model: str, rate: int, quiet_seconds: int, moving_seconds: int) -> None:
        self.rate, self.quiet_frames = rate, rate * quiet_seconds
        self.frames = self.quiet_frames + rate * moving_seconds
        self._path = zoo.model(model)
        self._session = ort.InferenceSession(self._path, providers=["CPUExecutionProvider"])
        self._side: int = self._session.get_inputs()[0].shape[-1]

    def spec(self, folder: Path, **settings: object) -> PipelineSpec:
        """Write the clip and return its spec. It is lossless, so the check knows every pixel."""
        clip = folder / "clip.mov"
        with av.open(clip, "w") as container:
            stream = container.add_stream("png", rate=self.rate)
            assert isinstance(stream, av.VideoStream)
            stream.width = stream.height = self._side
            stream.pix_fmt = "rgb24"
            for number in range(self.frames):
                pixels = self._picture(*self._appearance(number))
                container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
            container.mux(stream.encode())
        scores = f"model.{self._session.get_outputs()[0].name}"
        steps = [
            {"name": "model", "model": {"uri": str(self._path)}},
            {"name": "recent", "op": "window", "size": _WINDOW, "inputs": {"x": scores}},
        ]
        sources = [{"name": SOURCE, "uri": str(clip), "node": NODE}]
        document = {"steps": steps, "outputs": {"recent": "recent.y"}, "sources": sources}
        return parse_spec(document | settings)

    def tally(self, arrivals: list[Arrival]) -> Tally:
        """Compare each result with the unsplit model on the last frames that were not dropped."""
        scores, errors, wrong = cache(self._scores), [], 0
        for stop in range(_WINDOW, len(arrivals) + 1):
            window = [arrival.result for arrival in arrivals[stop - _WINDOW : stop]]
            expected = np.stack([scores(*self._appearance(result.frame)) for result in window])
            before, last = window[-2:]
            is_counted = last.frame - before.frame == 1 + last.dropped - before.dropped
            is_right = Case({}, {"recent": expected}).accepts(arrivals[stop - 1].outputs)
            errors += [last.error] if last.error else []
            wrong += not (last.error or (is_right and is_counted))
        return Tally(len(arrivals) - _WINDOW + 1, len(errors), wrong, next(iter(errors), None))

    def _appearance(self, number: int) -> tuple[int, int]:
        """A frame's brightness, which identifies it without being motion, and square position."""
        number %= self.frames
        moved = max(0, number - self.quiet_frames + 1)
        return 6 * (number % _LEVELS), moved * self._side // self.rate % (self._side * 3 // 4)

    def _picture(self, level: int, left: int) -> Array:
        side = self._side
        pixels = np.full((side, side, 3), 32 + level, np.uint8)
        pixels[side // 4 : side // 2, left : left + side // 4] += 100
        return pixels

    def _scores(self, level: int, left: int) -> Array:
        x = self._picture(level, left).transpose(2, 0, 1)[np.newaxis].astype(np.float32) / 255
        scores: Array = self._session.run(None, {self._session.get_inputs()[0].name: x})[0]
        return scores


def subscribe(client: InferenceClient) -> list[Arrival]:
    """Collect the source's results in a list, which grows until the gateway stops."""
    arrivals: list[Arrival] = []

    def follow() -> None:
        with suppress(UnavailableError):
            for kind, data in client.events(SOURCE):
                if kind == "result":
                    arrivals.append(Arrival(time.time(), *decode_result(data)))

    threading.Thread(target=follow, daemon=True).start()
    return arrivals
