"""Tunes glibc's malloc to return freed memory, so that resident memory follows what is in use."""

import ctypes

from shardpipe.units import KIB, MIB

MESSAGE_BLOCK_BYTES = 2 * MIB  # The size up to which `reuse_message_blocks` keeps blocks.

_LIBC = ctypes.CDLL(None)
_IS_GLIBC = hasattr(_LIBC, "gnu_get_libc_version")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # mallopt's parameter numbers, from malloc.h.


def map_large_blocks() -> None:
    """Allocate each large block with mmap from now on, so that freeing it returns its pages.

    By default, glibc moves blocks of up to 32 MiB into its heap once it has seen one freed. Aligned
    tensors fragment that heap until it is several times the size of what it holds.
    """
    _set_thresholds(mmap_bytes=128 * KIB, trim_bytes=MIB)


def reuse_message_blocks() -> None:
    """Keep blocks of a usual message's size in the heap, until the next `map_large_blocks`.

    Faulting in fresh pages for a message costs more than encrypting it. Messages have only a few
    sizes, so unlike the copies made while loading a model they do not fragment the heap.
    """
    _set_thresholds(mmap_bytes=MESSAGE_BLOCK_BYTES, trim_bytes=4 * MIB)


def trim_heap() -> None:
    """Return the heap's free pages to the system. Call it after a load or an unload."""
    if _IS_GLIBC:
        _LIBC.malloc_trim(0)


def _set_thresholds(mmap_bytes: int, trim_bytes: int) -> None:
    if _IS_GLIBC:
        _LIBC.mallopt(_M_MMAP_THRESHOLD, mmap_bytes)
        _LIBC.mallopt(_M_TRIM_THRESHOLD, trim_bytes)
