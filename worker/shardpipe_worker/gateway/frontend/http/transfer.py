"""Receives and sends HTTP bodies, with one copy in memory and without blocking the event loop."""

import asyncio
import itertools
import mmap
from collections.abc import AsyncIterator, Awaitable, Iterable, Iterator
from contextlib import asynccontextmanager
from typing import TypeVar

from aiohttp import BodyPartReader, hdrs, web
from aiohttp.http import HttpProcessingError

from shardpipe.errors import InputError
from shardpipe.protocol.body import Body
from shardpipe.protocol.request import MAX_REQUEST_BYTES, check_request_size
from shardpipe.units import KIB, MIB
from shardpipe_worker.gateway.admission.memory_limiter import MemoryLimiter, Reservation
from shardpipe_worker.gateway.frontend.outcomes import DeadlineError

STALL_SECONDS = 30
"""A client that neither sends nor reads for this long fails, which releases its memory."""

MAX_FORM_FILES = 1024

_UNKNOWN_SIZE_BYTES = 8 * MIB
"""The reservation for a compressed or chunked body, until the body outgrows it or ends."""

_ALIGNMENT_BYTES = 16
_MMAP_THRESHOLD_BYTES = 2 * MIB  # A buffer of this size or more is mapped, not on the heap.
_WRITE_BYTES = 256 * KIB

_T = TypeVar("_T")


class Upload:
    """The body of a request, read only as fast as the memory limiter grants memory for it."""

    def __init__(self, request: web.Request, limiter: MemoryLimiter, reserved: Reservation) -> None:
        self._request = request
        self._limiter = limiter
        self._reservation = reserved
        self._read_bytes = 0
        encoding = request.headers.get(hdrs.CONTENT_ENCODING, "identity").lower()
        if encoding not in ("identity", "gzip", "deflate"):
            raise InputError(f"Content-Encoding must be gzip or deflate, not {encoding[:40]!r}.")
        check_request_size(request.content_length or 0)
        self._known_bytes = request.content_length if encoding == "identity" else None

    async def body(self, aligned_at: int) -> memoryview:
        """Read the body into a buffer in which a tensor at offset `aligned_at` is aligned."""
        start = stop = -aligned_at % _ALIGNMENT_BYTES  # The padding before the body.
        capacity = MAX_REQUEST_BYTES if self._known_bytes is None else self._known_bytes
        async with self._reserved():
            buffer = _allocate(start + capacity)
            while data := await self._read_counted(self._request.content.readany()):
                buffer[stop : stop + len(data)] = data
                stop += len(data)
        return buffer[start:stop]

    async def form_files(self) -> list[bytes]:
        files: list[bytes] = []
        try:
            async with self._reserved():
                form = await self._request.multipart()
                while isinstance(part := await _with_stall_timeout(form.next()), BodyPartReader):
                    if len(files) == MAX_FORM_FILES:
                        raise InputError(f"A form may hold at most {MAX_FORM_FILES} files.")
                    files.append(b"".join([data async for data in self._read_part(part)]))
        except (ValueError, AssertionError) as error:
            raise InputError(f"The body is not a valid multipart form: {error}") from error
        if not files:
            raise InputError("The form holds no file.")
        return files

    @asynccontextmanager
    async def _reserved(self) -> AsyncIterator[None]:
        """Reserve the expected size while the block reads the body, and the real size after it."""
        size_bytes = _UNKNOWN_SIZE_BYTES if self._known_bytes is None else self._known_bytes
        await self._limiter.resize(self._reservation, size_bytes)
        with self._limiter.watch_upload(self._reservation, lambda: self._read_bytes, self._in_use):
            yield
        await self._limiter.resize(self._reservation, self._read_bytes)

    def _in_use(self) -> int:
        """Return the memory in use. A buffer on the heap counts in full from the start."""
        known_bytes = self._known_bytes or 0
        return known_bytes if 0 < known_bytes < _MMAP_THRESHOLD_BYTES else self._read_bytes

    async def _read_part(self, part: BodyPartReader) -> AsyncIterator[bytes]:
        while not part.at_eof():
            yield await self._read_counted(part.read_chunk(64 * KIB))

    async def _read_counted(self, read: Awaitable[bytes]) -> bytes:
        data = await _with_stall_timeout(read)
        self._read_bytes += len(data)
        check_request_size(self._read_bytes)
        if self._read_bytes > self._reservation.held_bytes:
            await self._limiter.resize(self._reservation, self._read_bytes)
        if self._known_bytes is None:
            await asyncio.sleep(0)  # A body that inflates a thousandfold never waits for input.
        return data


async def send_body(request: web.Request, body: Body) -> web.StreamResponse:
    writes = _regroup(body.parts)
    first = next(writes)
    response = web.StreamResponse(headers=body.headers)
    if len(first) < _WRITE_BYTES:  # That is the whole body. A longer one is sent chunked.
        response.content_length = len(first)
    await response.prepare(request)
    try:
        for data in itertools.chain([first], writes):
            await _with_stall_timeout(response.write(data))
            await asyncio.sleep(0)  # A write to a fast reader never waits.
        await _with_stall_timeout(response.write_eof())
    except DeadlineError as error:
        # The status has been sent, so only a broken connection can signal the failure.
        if request.transport:
            request.transport.abort()
        raise ConnectionResetError(str(error)) from error
    return response


def _allocate(size_bytes: int) -> memoryview:
    if size_bytes < _MMAP_THRESHOLD_BYTES:
        return memoryview(bytearray(size_bytes))
    # Unlike the heap, a mapping costs only the pages written to, and is freed completely.
    return memoryview(mmap.mmap(-1, size_bytes, flags=mmap.MAP_PRIVATE))


def _regroup(parts: Iterable[bytes | memoryview]) -> Iterator[bytearray]:
    """Regroup parts of any size into writes of _WRITE_BYTES, followed by one shorter write."""
    pending = bytearray()
    for part in parts:
        rest = memoryview(part)
        while len(rest) >= (free_bytes := _WRITE_BYTES - len(pending)):
            pending += rest[:free_bytes]
            yield pending
            pending, rest = bytearray(), rest[free_bytes:]
        pending += rest
    yield pending


async def _with_stall_timeout(transfer: Awaitable[_T]) -> _T:
    try:
        async with asyncio.timeout(STALL_SECONDS):
            return await transfer
    except TimeoutError:
        raise DeadlineError(f"The connection was silent for {STALL_SECONDS} s.") from None
    except (web.RequestPayloadError, HttpProcessingError) as error:
        raise InputError(f"The body can't be read: {' '.join(str(error).split())}") from error
