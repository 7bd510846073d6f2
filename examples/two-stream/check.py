"""Streams the clip through the running pipeline, and compares every reply with plain.py's."""

import argparse
import itertools
import queue
import sys
from pathlib import Path

import numpy as np
import tritonclient.grpc as triton
from plain import TwoStream, frames_of

TOLERANCE = 1e-4
"""The largest accepted error, as a share of the largest logit."""


def stream(address: str, frames: list[bytes]) -> list[np.ndarray | None]:
    replies = queue.Queue()
    with triton.InferenceServerClient(address) as client:
        client.start_stream(lambda result, error: replies.put(error or result))
        for number, frame in enumerate(frames, start=1):
            image = triton.InferInput("image", [1], "BYTES")
            image.set_data_from_numpy(np.array([frame], dtype=object))
            client.async_stream_infer(
                "two-stream",
                [image],
                sequence_id="clip",
                sequence_start=number == 1,
                sequence_end=number == len(frames),
            )
        logits = []
        for _ in frames:
            if isinstance(reply := replies.get(), Exception):
                sys.exit(str(reply))
            logits.append(reply.as_numpy("logits"))
        return logits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--build", type=Path, default=Path(__file__).parent / "build")
    parser.add_argument("--grpc", default="127.0.0.1:8001", metavar="ADDRESS")
    parser.add_argument("--frames", type=int, help="default: all")
    arguments = parser.parse_args()

    frames = list(itertools.islice(frames_of(arguments.build / "clip.mp4"), arguments.frames))
    served, plain, errors = stream(arguments.grpc, frames), TwoStream(arguments.build), []
    for number, (got, expected) in enumerate(zip(served, map(plain, frames), strict=True), start=1):
        if (got is None) != (expected is None):
            sys.exit(f"Frame {number} has logits in only one of the two.")
        if expected is not None:
            errors.append(np.abs(got - expected).max() / np.abs(expected).max())
    largest = np.max(errors, initial=0)
    print(f"{len(frames)} frames, {len(errors)} results, largest difference {largest:.1e}")
    sys.exit(0 if largest <= TOLERANCE else 1)


if __name__ == "__main__":
    main()
