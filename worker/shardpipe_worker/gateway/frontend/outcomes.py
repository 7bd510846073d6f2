"""How a request ends: its status in each protocol, its metrics and its log line."""

import asyncio
import logging
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum

from grpc import StatusCode
from prometheus_client import Counter, Histogram

from shardpipe.errors import InputError, ShardpipeError, UnavailableError
from shardpipe.protocol.request import TooLargeError

_log = logging.getLogger(__name__)

# gRPC carries the message in a header, and clients drop a call whose headers exceed 8 KiB.
_MAX_MESSAGE_BYTES = 2000

_REQUESTS = Counter(
    "shardpipe_requests", "Inference requests, by how they ended.", ["protocol", "outcome"]
)
_DURATION = Histogram(
    "shardpipe_request_duration_seconds",
    "From the arrival of an answered inference request to the end of its reply.",
    ["protocol"],
    buckets=(0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 60),
)


class UnauthorizedError(InputError):
    """The bearer token is missing or wrong."""


class UnknownModelError(InputError):
    """The request names a model, version or source that is not served."""


class DeadlineError(UnavailableError):
    """The request ran out of time."""


class ErrorStatus(Enum):
    """An error's HTTP status and gRPC code. The first member whose class matches applies."""

    UNAUTHORIZED = UnauthorizedError, 401, StatusCode.UNAUTHENTICATED
    NOT_FOUND = UnknownModelError, 404, StatusCode.NOT_FOUND
    TOO_LARGE = TooLargeError, 413, StatusCode.RESOURCE_EXHAUSTED
    INVALID = InputError, 400, StatusCode.INVALID_ARGUMENT
    DEADLINE = DeadlineError, 504, StatusCode.DEADLINE_EXCEEDED
    UNAVAILABLE = UnavailableError, 503, StatusCode.UNAVAILABLE
    INTERNAL = ShardpipeError, 500, StatusCode.INTERNAL

    def __init__(self, error: type[Exception], http_status: int, grpc_code: StatusCode) -> None:
        self.error_type = error
        self.http_status = http_status
        self.grpc_code = grpc_code

    @classmethod
    def of(cls, error: ShardpipeError) -> "ErrorStatus":
        return next(status for status in cls if isinstance(error, status.error_type))


# Start every series at 0: Prometheus sees no increase in a series that first appears at 1.
for _protocol in ("http", "grpc"):
    _DURATION.labels(_protocol)
    for _outcome in ("ok", "cancelled", *(status.name.lower() for status in ErrorStatus)):
        _REQUESTS.labels(_protocol, _outcome)


def error_message(error: ShardpipeError) -> str:
    return str(error).encode(errors="replace")[:_MAX_MESSAGE_BYTES].decode(errors="ignore")


@dataclass
class RequestRecord:
    request_id: str = field(default_factory=lambda: uuid.uuid4().hex)
    """A generated id, which is replaced if the decoded request has its own."""


@contextmanager
def record_request(protocol: str) -> Iterator[RequestRecord]:
    """Count, time and log one inference request. An unexpected error becomes a ShardpipeError."""
    record = RequestRecord()
    started = time.monotonic()
    try:
        yield record
    except (asyncio.CancelledError, ConnectionResetError):
        _REQUESTS.labels(protocol, "cancelled").inc()
        _log.debug("Request %.102r was withdrawn", record.request_id)
        raise
    except ShardpipeError as error:
        status = ErrorStatus.of(error)
        _REQUESTS.labels(protocol, status.name.lower()).inc()
        level = logging.ERROR if status is ErrorStatus.INTERNAL else logging.INFO
        _log.log(level, "Request %.102r failed: %s", record.request_id, error_message(error))
        raise
    except Exception as error:
        _REQUESTS.labels(protocol, ErrorStatus.INTERNAL.name.lower()).inc()
        _log.exception("Request %.102r failed", record.request_id)
        raise ShardpipeError(
            f"The gateway failed with {type(error).__name__}. Its log has the details."
        ) from error
    seconds = time.monotonic() - started
    _REQUESTS.labels(protocol, "ok").inc()
    _DURATION.labels(protocol).observe(seconds)
    _log.debug("Request %.102r was answered in %.1f ms", record.request_id, seconds * 1e3)
