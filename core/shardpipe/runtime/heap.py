"""Making the C heap hand freed memory back, so that resident memory follows what is in use."""

import ctypes

from shardpipe.units import KIB, MIB

MESSAGE_BLOCK_BYTES = 2 * MIB

_LIBC = ctypes.CDLL(None)
_IS_GLIBC = hasattr(_LIBC, "gnu_get_libc_version")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def map_large_blocks() -> None:
    """Give each large block a mapping of its own from now on, which goes when it is freed.

    Left alone, glibc moves blocks of up to 32 MiB into its heap once it has seen one freed. Aligned
    tensors fragment that heap until it is several times the size of what it holds.
    """
    _set_limits(mapped_from_bytes=128 * KIB, spare_bytes=MIB)


def reuse_message_blocks() -> None:
    """Keep blocks of a usual message's size in the heap, until the next `map_large_blocks`.

    Faulting in fresh pages for a message costs more than encrypting it. Messages come and go in
    the same few sizes, so unlike the copies of a load they leave no gaps that stay unused.
    """
    _set_limits(mapped_from_bytes=MESSAGE_BLOCK_BYTES, spare_bytes=4 * MIB)


def trim_heap() -> None:
    """Return the heap's free pages to the system. Worth calling after a load or an unload."""
    if _IS_GLIBC:
        _LIBC.malloc_trim(0)


def _set_limits(mapped_from_bytes: int, spare_bytes: int) -> None:
    if _IS_GLIBC:
        _LIBC.mallopt(_M_MMAP_THRESHOLD, mapped_from_bytes)
        _LIBC.mallopt(_M_TRIM_THRESHOLD, spare_bytes)
