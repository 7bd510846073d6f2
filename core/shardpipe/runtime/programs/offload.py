"""Weight offloading: runs a model chunk by chunk, with few of its weights in memory at a time.

Every chunk's session stays open. ONNX Runtime maps the weights from their files, and this module
prefetches and drops the mapped pages. Only Linux lists a process's mappings, so on other systems
none are found, and the kernel alone decides which pages stay.
"""

import ctypes
import mmap
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np

from shardpipe.api.graph_edits import Region
from shardpipe.api.plan import Chunk, OffloadedProgram
from shardpipe.arrays import Array, Arrays, crop
from shardpipe.runtime.session import Session

_PREFETCHER = ThreadPoolExecutor(1, "read")
_LIBC = ctypes.CDLL(None)
_LIBC.madvise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
# Captures a file mapping's start, stop and path, and the KiB of it that were modified.
_SMAPS_ENTRY = re.compile(
    rb"^([0-9a-f]+)-([0-9a-f]+) r\S+ \S+ \S+ \d+ +(/.*)\n(?:.*\n)*?Anonymous: +(\d+)", re.MULTILINE
)

_Regions = dict[str, Region]


class OffloadRunner:
    """A loaded `OffloadedProgram`. It prefetches the next offloaded chunk while one computes."""

    def __init__(
        self, program: OffloadedProgram, files: list[Path], regions: list[_Regions], threads: int
    ) -> None:
        """`files` and `regions` hold each chunk's ONNX file and input regions."""
        self._chunks = [
            _LoadedChunk(*arguments, threads)
            for arguments in zip(program.chunks, files, regions, _live_ids(program), strict=True)
        ]
        self._offloaded = [chunk for chunk in self._chunks if chunk.is_offloaded]

    def __call__(self, inputs: Arrays) -> Arrays:
        return self.run_batch([inputs])[0]

    def run_batch(self, requests: Sequence[Arrays]) -> list[Arrays]:
        """Run each chunk for all requests before the next, so its weights are read only once."""
        tensors = list(requests)
        prefetches = (chunk.start_prefetch() for chunk in self._offloaded)  # Each starts on next().
        next_prefetch = next(prefetches, None)
        try:
            for chunk in self._chunks:
                if not chunk.is_offloaded:
                    chunk.run(tensors)
                    continue
                prefetch, next_prefetch = next_prefetch, next(prefetches, None)
                chunk.run(tensors)
                # A page that the prefetcher touched after the drop would stay resident.
                if prefetch and not prefetch.cancel():
                    prefetch.result()
                chunk.pages.drop()
        except Exception:
            _PREFETCHER.submit(self._drop_all).result()  # Queued behind any prefetch.
            raise
        return tensors

    def _drop_all(self) -> None:
        for chunk in self._offloaded:
            chunk.pages.drop()


class _LoadedChunk:
    def __init__(
        self, chunk: Chunk, file: Path, regions: _Regions, live_ids: set[str], threads: int
    ) -> None:
        self._chunk, self._regions, self._live_ids = chunk, regions, live_ids
        self.is_offloaded = chunk.weights != "resident"
        # The chunk's weights are the mappings that appear when its session opens.
        before = _mapped_ranges(file.parent) if self.is_offloaded else []
        self._session = Session(file, threads, chunk.part.packed, shares_arena=True)
        after = _mapped_ranges(file.parent) if self.is_offloaded else []
        # "byRow" weights are tables, of which a request reads only the rows that it looks up.
        self.pages = MappedPages([*_subtract(after, before)], sequential=chunk.weights != "byRow")
        self.pages.drop()

    def start_prefetch(self) -> Future[None] | None:
        return _PREFETCHER.submit(self.pages.read) if self._chunk.weights == "ahead" else None

    def run(self, requests: list[Arrays]) -> None:
        """Replace each request's tensors in place, so that dead ones are freed at once."""
        for index, tensors in enumerate(requests):
            inputs = {name: tensors[tensor_id] for name, tensor_id in self._chunk.inputs.items()}
            inputs |= {name: crop(inputs[name], region) for name, region in self._regions.items()}
            outputs = self._session(inputs)
            known = tensors | {key: outputs[name] for name, key in self._chunk.outputs.items()}
            requests[index] = {key: array for key, array in known.items() if key in self._live_ids}


def _live_ids(program: OffloadedProgram) -> Iterator[set[str]]:
    """For each chunk, the ids of the tensors that are still needed after it."""
    for stop in range(1, len(program.chunks) + 1):
        yield set(program.outputs).union(*(c.inputs.values() for c in program.chunks[stop:]))


class MappedPages:
    """The pages of a session's mapped weights. They are valid only while the session is open."""

    def __init__(self, ranges: Sequence[range], *, sequential: bool) -> None:
        """With `sequential` the kernel reads far ahead. Otherwise it reads only what is touched."""
        self._ranges = ranges
        self._advise(mmap.MADV_SEQUENTIAL if sequential else mmap.MADV_RANDOM)
        if sequential and hasattr(mmap, "MADV_HUGEPAGE"):
            # Where the kernel can, it then caches the file in large folios, which map far faster.
            self._advise(mmap.MADV_HUGEPAGE)
        self._byte_per_page = [_bytes_at(addresses)[:: mmap.PAGESIZE] for addresses in ranges]

    def read(self) -> None:
        """Touch every page. MADV_WILLNEED would cache single pages, which map much more slowly."""
        for one_byte_per_page in self._byte_per_page:
            one_byte_per_page.max()

    def drop(self) -> None:
        """Release the pages. They are clean, so the next access reads them from the file again."""
        self._advise(mmap.MADV_DONTNEED)

    def _advise(self, advice: int) -> None:
        for addresses in self._ranges:
            _LIBC.madvise(addresses.start, len(addresses), advice)


def _mapped_ranges(directory: Path) -> list[range]:
    """The address ranges of this process's unmodified mappings of files under `directory`."""
    prefix = bytes(directory.resolve()) + b"/"
    with suppress(OSError):
        entries = _SMAPS_ENTRY.findall(Path("/proc/self/smaps").read_bytes())
        return [
            range(int(start, 16), int(stop, 16))
            for start, stop, path, modified_kib in entries
            if path.startswith(prefix) and not int(modified_kib)
        ]
    return []


def _subtract(ranges: Sequence[range], others: Sequence[range]) -> Iterator[range]:
    """Subtract sorted ranges. They may overlap in part, as the kernel merges adjacent mappings."""
    for whole in ranges:
        start = whole.start
        for other in others:
            if other.start < whole.stop and other.stop > start:
                if other.start > start:
                    yield range(start, other.start)
                start = other.stop
        if start < whole.stop:
            yield range(start, whole.stop)


def _bytes_at(addresses: range) -> Array:
    memory = (ctypes.c_uint8 * len(addresses)).from_address(addresses.start)
    return np.frombuffer(memoryview(memory), np.uint8)
