"""The request handling that HTTP and gRPC share: authorization, checks, admission and timeouts."""

import asyncio
import hmac
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ParamSpec, TypeVar

from shardpipe.api.plan import Plan
from shardpipe.api.tensor import TensorType
from shardpipe.arrays import Arrays, size_bytes
from shardpipe.errors import UnavailableError
from shardpipe.protocol.metadata import MODEL_VERSION, IndexEntry, ModelMetadata, model_metadata
from shardpipe.protocol.request import InferRequest
from shardpipe.units import MIB, format_seconds
from shardpipe_worker.gateway.admission.memory_limiter import MemoryLimiter
from shardpipe_worker.gateway.frontend.backend import Backend
from shardpipe_worker.gateway.frontend.outcomes import (
    DeadlineError,
    RequestRecord,
    UnauthorizedError,
    UnknownModelError,
)

_INLINE_BYTES = MIB  # The most data that is encoded or decoded on the event loop.

_P = ParamSpec("_P")
_T = TypeVar("_T")


@dataclass(frozen=True)
class Endpoint:
    name: str  # The pipeline's name, which clients give as the model's.
    backend: Backend
    token: str | None = None  # Without one, every client is authorized.
    memory_limiter: MemoryLimiter = field(default_factory=MemoryLimiter)

    def authorize(self, authorization: str) -> None:
        if not self.token:
            return
        scheme, _, given = authorization.partition(" ")
        matches = hmac.compare_digest(
            given.strip().encode(errors="replace"), self.token.strip().encode()
        )
        if not (matches and scheme.lower() == "bearer"):
            raise UnauthorizedError(
                "The token is missing or wrong. Send it as `Authorization: Bearer TOKEN`; "
                "the shardpipe command reads it from SHARDPIPE_TOKEN."
            )

    def check_model(self, name: str, version: str) -> None:
        if name != self.name:
            raise UnknownModelError(f"There is no model {name[:200]!r}, only {self.name!r}.")
        if version not in ("", MODEL_VERSION):
            raise UnknownModelError(f"There is no version {version[:200]!r}, only {MODEL_VERSION}.")

    def check_ready(self) -> None:
        if (reason := self.backend.unready_reason) is not None:
            raise UnavailableError(reason)

    def plan(self) -> Plan:
        if (plan := self.backend.plan) is None:
            raise UnavailableError(self.backend.unready_reason or "There is no plan yet.")
        return plan

    def signature(self) -> tuple[tuple[TensorType, ...], tuple[TensorType, ...]]:
        """Return the types of the pipeline's inputs, and of its outputs."""
        plan = self.plan()
        return tuple(tensor.type for tensor in plan.inputs), plan.outputs

    def metadata(self) -> ModelMetadata:
        return model_metadata(self.name, self.plan())

    def index(self) -> list[IndexEntry]:
        reason = self.backend.unready_reason
        state = "READY" if reason is None else "UNAVAILABLE"
        return [IndexEntry(self.name, MODEL_VERSION, state, reason or "")]

    def check_overload(self) -> None:
        self.backend.load_shedder.check(unread=self.memory_limiter.waiting)

    async def infer(self, request: InferRequest, record: RequestRecord) -> Arrays:
        """Run a request that has passed `check_overload`. The load shedder may still evict it."""
        # A sequence's request may already be in a window, so its client could not safely retry.
        async with self.backend.load_shedder.queued(is_evictable=request.sequence is None):
            return await self.infer_without_shedding(request, record)

    async def infer_without_shedding(self, request: InferRequest, record: RequestRecord) -> Arrays:
        """Run a request with no load shedding, for a client that flow control already slows."""
        record.request_id = request.id or record.request_id
        try:
            async with asyncio.timeout(request.timeout_seconds) as deadline:
                outputs = await self.backend.infer(
                    request.inputs, record.request_id, request.sequence
                )
        except TimeoutError:
            if request.timeout_seconds is None or not deadline.expired():
                raise
            raise DeadlineError(
                f"No answer within the timeout of {format_seconds(request.timeout_seconds)}. "
                "That parameter counts microseconds."
            ) from None
        return {name: outputs[name] for name in request.outputs if name in outputs}


async def off_loop_if_large(
    data: Arrays | int, work: Callable[_P, _T], /, *args: _P.args, **kwargs: _P.kwargs
) -> _T:
    """Call `work` in a thread if its `data`, given as arrays or as a size in bytes, is large.

    Heartbeats share the event loop. Small work takes less time than handing it to a thread.
    """
    size = data if isinstance(data, int) else sum(map(size_bytes, data.values()))
    if size <= _INLINE_BYTES:
        return work(*args, **kwargs)
    return await asyncio.to_thread(work, *args, **kwargs)
