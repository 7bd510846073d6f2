"""Making the C heap hand freed memory back, so that resident memory follows what is in use."""

import ctypes

from shardpipe.units import KIB, MIB

_LIBC = ctypes.CDLL(None)
_IS_GLIBC = hasattr(_LIBC, "gnu_get_libc_version")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def map_large_blocks() -> None:
    """Give each large block a mapping of its own from now on, which goes when it is freed.

    Left alone, glibc moves blocks of up to 32 MiB into its heap once it has seen one freed. Aligned
    tensors fragment that heap until it is several times the size of what it holds.
    """
    if _IS_GLIBC:
        _LIBC.mallopt(_M_MMAP_THRESHOLD, 128 * KIB)
        _LIBC.mallopt(_M_TRIM_THRESHOLD, MIB)


def trim_heap() -> None:
    """Return the heap's free pages to the system. Worth calling after a load or an unload."""
    if _IS_GLIBC:
        _LIBC.malloc_trim(0)
