"""The limits on the size of a request."""

from shardpipe.errors import InputError
from shardpipe.units import MIB, format_bytes

MAX_REQUEST_BYTES = 256 * MIB
"""Applies to the body as sent, to the decompressed body, and to the decoded tensors."""

MAX_BYTES_ELEMENTS = 2**18
"""The elements of one BYTES input. Each becomes a Python object, far larger than a short string."""


class TooLargeError(InputError):
    """The request is well formed, but exceeds a limit."""


def check_request_size(size_bytes: int) -> None:
    if size_bytes > MAX_REQUEST_BYTES:
        raise TooLargeError(
            f"The request is larger than the limit of {format_bytes(MAX_REQUEST_BYTES)} once "
            "it is unpacked. Send a smaller batch."
        )
