"""How a request ends: its status in each protocol, its metrics and its line in the log."""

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
from shardpipe.protocol.limits import TooLargeError

_log = logging.getLogger(__name__)

# gRPC carries the message in a header, and clients drop a call whose headers pass 8 KiB.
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
    """The request names another model or version than the one that is served."""


class DeadlineError(UnavailableError):
    """The request ran out of time."""


class Failure(Enum):
    """The first whose class matches an error applies."""

    UNAUTHORIZED = UnauthorizedError, 401, StatusCode.UNAUTHENTICATED
    NOT_FOUND = UnknownModelError, 404, StatusCode.NOT_FOUND
    TOO_LARGE = TooLargeError, 413, StatusCode.RESOURCE_EXHAUSTED
    INVALID = InputError, 400, StatusCode.INVALID_ARGUMENT
    DEADLINE = DeadlineError, 504, StatusCode.DEADLINE_EXCEEDED
    UNAVAILABLE = UnavailableError, 503, StatusCode.UNAVAILABLE
    INTERNAL = ShardpipeError, 500, StatusCode.INTERNAL

    def __init__(self, kind: type[Exception], http_status: int, grpc_code: StatusCode) -> None:
        self.kind = kind
        self.http_status = http_status
        self.grpc_code = grpc_code

    @classmethod
    def of(cls, error: ShardpipeError) -> "Failure":
        return next(failure for failure in cls if isinstance(error, failure.kind))


# A series that begins at 1 shows no increase.
for _protocol in ("http", "grpc"):
    _DURATION.labels(_protocol)
    for _outcome in ("ok", "cancelled", *(failure.name.lower() for failure in Failure)):
        _REQUESTS.labels(_protocol, _outcome)


def message_for(error: ShardpipeError) -> str:
    return str(error).encode(errors="replace")[:_MAX_MESSAGE_BYTES].decode(errors="ignore")


@dataclass
class Call:
    request_id: str = field(default_factory=lambda: uuid.uuid4().hex)
    """Made up, until the request turns out to bring its own."""


@contextmanager
def recorded(protocol: str) -> Iterator[Call]:
    """Counts and times one inference request, and logs how it ends."""
    call = Call()
    started = time.monotonic()
    try:
        yield call
    except (asyncio.CancelledError, ConnectionResetError):
        _REQUESTS.labels(protocol, "cancelled").inc()
        _log.debug("Request %.102r was withdrawn", call.request_id)
        raise
    except ShardpipeError as error:
        failure = Failure.of(error)
        _REQUESTS.labels(protocol, failure.name.lower()).inc()
        level = logging.ERROR if failure is Failure.INTERNAL else logging.INFO
        _log.log(level, "Request %.102r failed: %s", call.request_id, message_for(error))
        raise
    except Exception as error:
        _REQUESTS.labels(protocol, Failure.INTERNAL.name.lower()).inc()
        _log.exception("Request %.102r failed", call.request_id)
        raise ShardpipeError(
            f"The gateway failed with {type(error).__name__}. Its log has the details."
        ) from error
    seconds = time.monotonic() - started
    _REQUESTS.labels(protocol, "ok").inc()
    _DURATION.labels(protocol).observe(seconds)
    _log.debug("Request %.102r was answered in %.1f ms", call.request_id, seconds * 1e3)
