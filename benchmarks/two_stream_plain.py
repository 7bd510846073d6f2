"""The two-stream example's plain version, as the oracle and, in a process, as the baseline."""

import itertools
import runpy
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.baseline import serve_timings
from tests.support.two_stream import EXAMPLE

FILLING = 24
"""The frames before the first result."""
LOOP = 32
"""The clip's first frames, which are played over and over."""


def load(build: Path) -> tuple[list[bytes], Callable[[bytes], np.ndarray | None]]:
    plain = runpy.run_path(str(EXAMPLE / "plain.py"))
    frames = list(itertools.islice(plain["frames_of"](build / "clip.mp4"), LOOP))
    return frames, plain["TwoStream"](build, threads=1)


def _main(build: str, _: str, address: str) -> None:
    frames, recognise = load(Path(build))
    looped = itertools.cycle(frames)
    for frame in itertools.islice(looped, FILLING):
        recognise(frame)
    serve_timings(lambda: recognise(next(looped)), address)


if __name__ == "__main__":
    _main(*sys.argv[1:])
