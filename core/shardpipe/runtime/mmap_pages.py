"""Bringing a session's mapped weights into memory, and letting them go, while it stays open.

The runtime maps each weight from its file. Only Linux says where, so elsewhere nothing is found,
and the system alone decides which pages stay.
"""

import ctypes
import mmap
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from shardpipe.arrays import Array

_LIBC = ctypes.CDLL(None)
_LIBC.madvise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
_MAPPING = re.compile(
    rb"^([0-9a-f]+)-([0-9a-f]+) r\S+ \S+ \S+ \d+ +(/.*)\n(?:.*\n)*?Anonymous: +(\d+)", re.MULTILINE
)


def mapped_ranges(directory: Path) -> list[range]:
    """The addresses at which this process maps files under `directory`, and has changed nothing."""
    prefix = bytes(directory.resolve()) + b"/"
    with suppress(OSError):
        return [
            range(int(start, 16), int(stop, 16))
            for start, stop, path, changed in _MAPPING.findall(
                Path("/proc/self/smaps").read_bytes()
            )
            if path.startswith(prefix) and not int(changed)
        ]
    return []


def without(ranges: Sequence[range], others: Sequence[range]) -> Iterator[range]:
    """Both ascend. The kernel shows neighbouring mappings of one file as one."""
    for whole in ranges:
        start = whole.start
        for other in others:
            if other.start < whole.stop and other.stop > start:
                if other.start > start:
                    yield range(start, other.start)
                start = other.stop
        if start < whole.stop:
            yield range(start, whole.stop)


class MappedPages:
    """Valid only while the session that mapped them is open."""

    def __init__(self, ranges: Sequence[range], *, in_order: bool) -> None:
        """`in_order` has the kernel read far ahead. Otherwise it reads just what is touched."""
        self._ranges = ranges
        self._advise(mmap.MADV_SEQUENTIAL if in_order else mmap.MADV_RANDOM)
        if in_order and hasattr(mmap, "MADV_HUGEPAGE"):
            # Where the kernel can, it then caches the file in large pieces, which map far faster.
            self._advise(mmap.MADV_HUGEPAGE)
        self._first_bytes = [_bytes_at(addresses)[:: mmap.PAGESIZE] for addresses in ranges]

    def read(self) -> None:
        """By touching them. MADV_WILLNEED caches single pages, which are much slower to map."""
        for first_bytes in self._first_bytes:
            first_bytes.max()

    def drop(self) -> None:
        """Nothing is written: they are clean, and come from the file again when next touched."""
        self._advise(mmap.MADV_DONTNEED)

    def _advise(self, advice: int) -> None:
        for addresses in self._ranges:
            _LIBC.madvise(addresses.start, len(addresses), advice)


def _bytes_at(addresses: range) -> Array:
    memory = (ctypes.c_uint8 * len(addresses)).from_address(addresses.start)
    return np.frombuffer(memoryview(memory), np.uint8)
