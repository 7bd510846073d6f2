"""Moving HTTP bodies in and out, with one copy in memory and without holding up the event loop."""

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
from shardpipe.protocol.limits import MAX_REQUEST_BYTES, check_request_size
from shardpipe.units import KIB, MIB
from shardpipe_worker.gateway.admission.memory_limiter import MemoryLimiter, Reservation
from shardpipe_worker.gateway.frontend.outcomes import DeadlineError

STALL_SECONDS = 30
"""A client that neither sends nor reads for this long loses its place to others."""

MAX_FORM_FILES = 1024

_UNKNOWN_SIZE_BYTES = 8 * MIB
"""What a compressed or chunked body counts as, until it outgrows that or ends."""

_ALIGNMENT_BYTES = 16
_MAPPED_FROM_BYTES = 2 * MIB
_WRITE_BYTES = 256 * KIB

_T = TypeVar("_T")


class Upload:
    """The body of a request, read only as far as the admission has room for it."""

    def __init__(self, request: web.Request, admission: MemoryLimiter, ticket: Reservation) -> None:
        self._request = request
        self._admission = admission
        self._ticket = ticket
        self._read_bytes = 0
        encoding = request.headers.get(hdrs.CONTENT_ENCODING, "identity").lower()
        if encoding not in ("identity", "gzip", "deflate"):
            raise InputError(f"Content-Encoding must be gzip or deflate, not {encoding[:40]!r}.")
        check_request_size(request.content_length or 0)
        self._known_bytes = request.content_length if encoding == "identity" else None

    async def body(self, aligned_at: int) -> memoryview:
        """Placed so that a tensor that starts at `aligned_at` can be used where it lies."""
        start = stop = -aligned_at % _ALIGNMENT_BYTES
        capacity = MAX_REQUEST_BYTES if self._known_bytes is None else self._known_bytes
        async with self._admitted():
            buffer = _allocate(start + capacity)
            while chunk := await self._counted(self._request.content.readany()):
                buffer[stop : stop + len(chunk)] = chunk
                stop += len(chunk)
        return buffer[start:stop]

    async def form_files(self) -> list[bytes]:
        files: list[bytes] = []
        try:
            async with self._admitted():
                form = await self._request.multipart()
                while isinstance(part := await _unless_stalled(form.next()), BodyPartReader):
                    if len(files) == MAX_FORM_FILES:
                        raise InputError(f"A form may hold at most {MAX_FORM_FILES} files.")
                    files.append(b"".join([chunk async for chunk in self._chunks(part)]))
        except (ValueError, AssertionError) as error:
            raise InputError(f"The body is not a valid multipart form: {error}") from error
        if not files:
            raise InputError("The form holds no file.")
        return files

    @asynccontextmanager
    async def _admitted(self) -> AsyncIterator[None]:
        size_bytes = _UNKNOWN_SIZE_BYTES if self._known_bytes is None else self._known_bytes
        await self._admission.hold(self._ticket, size_bytes)
        with self._admission.arriving(self._ticket, self._progress, self._filled):
            yield
        await self._admission.hold(self._ticket, self._read_bytes)

    def _progress(self) -> int:
        return self._read_bytes

    def _filled(self) -> int:
        """A buffer on the heap is there in full from the start."""
        known_bytes = self._known_bytes or 0
        return known_bytes if 0 < known_bytes < _MAPPED_FROM_BYTES else self._read_bytes

    async def _chunks(self, part: BodyPartReader) -> AsyncIterator[bytes]:
        while not part.at_eof():
            yield await self._counted(part.read_chunk(64 * KIB))

    async def _counted(self, read: Awaitable[bytes]) -> bytes:
        chunk = await _unless_stalled(read)
        self._read_bytes += len(chunk)
        check_request_size(self._read_bytes)
        if self._read_bytes > self._ticket.held_bytes:
            await self._admission.hold(self._ticket, self._read_bytes)
        if self._known_bytes is None:
            await asyncio.sleep(0)  # A body that inflates a thousandfold never waits for input.
        return chunk


async def send(request: web.Request, body: Body) -> web.StreamResponse:
    writes = _writes(body.parts)
    first = next(writes)
    response = web.StreamResponse(headers=body.headers)
    if len(first) < _WRITE_BYTES:
        response.content_length = len(first)
    await response.prepare(request)
    try:
        for data in itertools.chain([first], writes):
            await _unless_stalled(response.write(data))
            await asyncio.sleep(0)  # A write to a fast reader never waits.
        await _unless_stalled(response.write_eof())
    except DeadlineError as error:
        # The status has been sent, so only a broken connection can tell of the failure.
        if request.transport:
            request.transport.abort()
        raise ConnectionResetError(str(error)) from error
    return response


def _allocate(size_bytes: int) -> memoryview:
    if size_bytes < _MAPPED_FROM_BYTES:
        return memoryview(bytearray(size_bytes))
    # Unlike the heap, a mapping costs only the pages written to, and all of them are given back.
    return memoryview(mmap.mmap(-1, size_bytes, flags=mmap.MAP_PRIVATE))


def _writes(parts: Iterable[bytes | memoryview]) -> Iterator[bytearray]:
    """Parts of any size as writes of one size, and then a shorter one."""
    pending = bytearray()
    for part in parts:
        rest = memoryview(part)
        while len(rest) >= (room := _WRITE_BYTES - len(pending)):
            pending += rest[:room]
            yield pending
            pending, rest = bytearray(), rest[room:]
        pending += rest
    yield pending


async def _unless_stalled(transfer: Awaitable[_T]) -> _T:
    try:
        async with asyncio.timeout(STALL_SECONDS):
            return await transfer
    except TimeoutError:
        raise DeadlineError(f"The connection was silent for {STALL_SECONDS} s.") from None
    except (web.RequestPayloadError, HttpProcessingError) as error:
        raise InputError(f"The body can't be read: {' '.join(str(error).split())}") from error
