"""The constants of the cost model.

What a rewrite adds, in slices, merges and calls of the runtime, is in `splits.work`.
"""

REFERENCE_SPEED = 90.0
"""The `Node.speed` for which the times below hold. A node of half that takes twice as long."""

MESSAGE_SECONDS = 150e-6
"""The CPU time to send or to receive a message, whatever its size."""

BYTE_SECONDS = 1 / 0.85e9
"""The CPU time to send or to receive a byte, most of it for encryption."""

MASK_SECONDS = 1 / 0.7e9
"""The CPU time to take the zeros out of a byte of a tensor, or to put them back.

Measured in a worker, whose caches a shard has just emptied. In a loop it is over twice as fast.
"""

TURN_SECONDS = 50e-6
"""The CPU time to call the runtime for one turn of a shard that reloads."""

MAPPING_SECONDS = 1 / 20e9
"""The CPU time to map a byte of a file that the system has read, and to let it go again."""

COPIED_REQUESTS = 1
"""Encryption copies each frame, so the request in transit is in memory twice."""


def handling_seconds(messages: float, size_bytes: float, speed: float) -> float:
    return (messages * MESSAGE_SECONDS + size_bytes * BYTE_SECONDS) * REFERENCE_SPEED / speed
