"""Receives and sends gRPC messages within a deadline, singly or as a stream."""

import asyncio
from collections.abc import Awaitable
from typing import TypeVar

import grpc

from shardpipe.errors import InputError
from shardpipe_worker.gateway.frontend.outcomes import DeadlineError

TRANSFER_SECONDS = 120
"""The deadline for one whole message, since gRPC does not report a transfer's progress."""

MAX_WAITING = 512
"""Each call that waits for admission has one flow control window of its message buffered."""

Context = grpc.aio.ServicerContext[bytes, bytes]
_T = TypeVar("_T")


async def read_message(context: Context) -> bytes:
    data = await with_deadline(context.read())
    if not isinstance(data, bytes):
        raise InputError("The call ended without a whole message.")
    return data


async def with_deadline(transfer: Awaitable[_T]) -> _T:
    try:
        async with asyncio.timeout(TRANSFER_SECONDS):
            return await transfer
    except TimeoutError:
        raise DeadlineError(f"The message took more than {TRANSFER_SECONDS} s to send.") from None
