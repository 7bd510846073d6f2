"""Sending a frame in slices, so that one is encrypted while the last travels or is decrypted.

A slice of the full size says that the frame goes on. A shorter one, even an empty one, ends it.
"""

from collections.abc import Iterable

from shardpipe.runtime.heap import MESSAGE_BLOCK_BYTES
from shardpipe.units import KIB

SLICE_BYTES = 208 * KIB

Frame = bytes | memoryview


def in_slices(frames: Iterable[Frame]) -> list[Frame]:
    """Very large frames stay whole: their slices would bloat the receiver's heap."""
    slices: list[Frame] = []
    for frame in frames:
        if SLICE_BYTES <= len(frame) <= MESSAGE_BLOCK_BYTES:
            whole = memoryview(frame)
            slices += (whole[at : at + SLICE_BYTES] for at in range(0, len(whole) + 1, SLICE_BYTES))
        else:
            slices.append(frame)
    return slices


def joined(slices: Iterable[memoryview]) -> list[memoryview]:
    """The message's end ends its last frame too."""
    frames: list[memoryview] = []
    begun: list[memoryview] = []
    for part in slices:
        if len(part) == SLICE_BYTES:
            begun.append(part)
        elif begun:
            frames.append(memoryview(b"".join([*begun, part])))
            begun.clear()
        else:
            frames.append(part)
    return [*frames, memoryview(b"".join(begun))] if begun else frames
