"""The constants of the cost model.

The costs that a rewrite adds (slices, merges and runtime calls) are in `splits.flops`.
"""

REFERENCE_SPEED = 90.0
"""The `Node.speed` at which the times below hold. A node of half that speed takes twice as long."""

MESSAGE_SECONDS = 150e-6
"""The CPU time to send or receive a message, regardless of its size."""

BYTE_SECONDS = 1 / 0.85e9
"""The CPU time to send or receive a byte, most of it for encryption."""

MASK_SECONDS = 1 / 0.7e9
"""The CPU time per byte to remove a tensor's zeros, or to restore them.

Measured in a worker just after a shard has run. With warm CPU caches it is over twice as fast.
"""

CHUNK_SECONDS = 50e-6
"""The CPU time to call the runtime for one chunk of an offloaded shard."""

MAPPING_SECONDS = 1 / 20e9
"""The CPU time to map and unmap a byte of a file that is in the page cache."""

COPIED_REQUESTS = 1
"""The extra requests' worth of memory on a node, because encryption copies the one in transit."""


def handling_seconds(messages: float, size_bytes: float, speed: float) -> float:
    """Return the CPU time, not link time, to send or receive messages of `size_bytes` in total."""
    return (messages * MESSAGE_SECONDS + size_bytes * BYTE_SECONDS) * REFERENCE_SPEED / speed
