"""Streams with full windows, on which `shardpipe bench` measures a pipeline that has windows."""

import secrets
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from queue import SimpleQueue

from msgspec.structs import replace

from shardpipe.api.flow import Flow
from shardpipe.api.sequence import SequenceInfo
from shardpipe.arrays import Arrays
from shardpipe.errors import ShardpipeError
from shardpipe.verify.load_generator import Infer

InferInStream = Callable[[Arrays, SequenceInfo], Arrays]


@contextmanager
def filled_streams(infer: InferInStream, inputs: Arrays, flow: Flow, count: int) -> Iterator[Infer]:
    """Gives a function that sends in any of `count` streams that is free."""
    streams = [SequenceInfo(f"bench-{secrets.token_hex(8)}") for _ in range(count)]
    free: SimpleQueue[SequenceInfo] = SimpleQueue()
    strided: Arrays = {}
    has_stride = any(window.stride > 1 for window in flow.windows)

    def fill(stream: SequenceInfo) -> None:
        for _ in range(flow.filling_requests):
            outputs = infer(inputs, stream)
            strided.update(outputs if has_stride else {})
        free.put(stream)

    def send(arrays: Arrays) -> Arrays:
        stream = free.get()
        try:
            # Between strides a reply rightly lacks outputs, which is no different answer.
            return strided | infer(arrays, stream)
        finally:
            free.put(stream)

    def end(stream: SequenceInfo) -> None:
        with suppress(ShardpipeError):
            infer(inputs, replace(stream, is_end=True))

    with ThreadPoolExecutor(count) as threads:
        try:
            list(threads.map(fill, streams))
            yield send
        except ShardpipeError:
            list(threads.map(end, streams))
            raise
        list(threads.map(end, streams))
