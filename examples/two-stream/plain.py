"""Two-stream action recognition in one plain process. It shares no code with shardpipe."""

import io
import math
from collections import deque
from collections.abc import Iterator
from pathlib import Path

import av
import cv2
import numpy as np
import onnxruntime as ort
from PIL import Image


def frames_of(clip: Path) -> Iterator[bytes]:
    """Yield the frames as small PNG files, which every decoder turns into the same pixels."""
    with av.open(str(clip)) as video:
        for frame in video.decode(video=0):
            file = io.BytesIO()
            frame.to_image(width=128, height=72, interpolation="AREA").save(file, "PNG")
            yield file.getvalue()


class TwoStream:
    def __init__(self, folder: Path, threads: int = 0) -> None:
        options = ort.SessionOptions()
        options.intra_op_num_threads = threads
        self._spatial, self._temporal, self._dense = (
            ort.InferenceSession(folder / f"{name}.onnx", options, ["CPUExecutionProvider"])
            for name in ("spatial", "temporal", "dense")
        )
        self._previous: np.ndarray | None = None
        self._flows: deque[np.ndarray] = deque(maxlen=10)
        self._appearances: deque[np.ndarray] = deque(maxlen=15)
        self._motions: deque[np.ndarray] = deque(maxlen=15)

    def __call__(self, file: bytes) -> np.ndarray | None:
        """Return the logits after this frame, or None before the 25th frame."""
        picture = Image.open(io.BytesIO(file)).resize((16, 12), Image.Resampling.BILINEAR)
        rgb = np.asarray(picture, np.float32)
        self._appearances += self._spatial.run(None, {"pixels": rgb.transpose(2, 0, 1)[None] / 255})

        grey = cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY)
        if self._previous is not None:
            flow = cv2.calcOpticalFlowFarneback(
                self._previous, grey, None, 0.5, 3, 15, 3, 5, 1.2, 0
            )
            self._flows.append(flow.transpose(2, 0, 1)[None])
        self._previous = grey
        if len(self._flows) == self._flows.maxlen:
            self._motions += self._temporal.run(None, {"flows": np.stack(self._flows)})

        if len(self._motions) < self._motions.maxlen:
            return None
        pyramids = {"spatial": pyramid(self._appearances), "temporal": pyramid(self._motions)}
        return self._dense.run(None, pyramids)[0]


def pyramid(features: deque[np.ndarray]) -> np.ndarray:
    stacked, maxima = np.stack(features), []
    for parts in (1, 2, 4, 8):
        length = len(stacked) / parts
        for part in range(parts):
            maxima.append(stacked[int(part * length) : math.ceil((part + 1) * length)].max(axis=0))
    return np.stack(maxima)
