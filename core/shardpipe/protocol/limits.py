"""How large a request may be."""

from shardpipe.errors import InputError
from shardpipe.units import MIB, format_bytes

MAX_REQUEST_BYTES = 256 * MIB
"""Holds for the body as it is sent, after decompression, and as tensors."""

MAX_BYTES_ELEMENTS = 2**18
"""In one BYTES input. Each becomes a Python object, many times the size of a short string."""


class TooLargeError(InputError):
    """The request is well formed, but passes a limit."""


def check_request_size(size_bytes: int) -> None:
    if size_bytes > MAX_REQUEST_BYTES:
        raise TooLargeError(
            f"The request is larger than the limit of {format_bytes(MAX_REQUEST_BYTES)} once "
            "it is unpacked. Send a smaller batch."
        )
