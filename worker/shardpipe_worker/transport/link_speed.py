"""Measures a link's bandwidth and latency, with the sockets and encryption that tensors use."""

import time

from shardpipe.api.cluster import Link
from shardpipe.units import KIB, MIB
from shardpipe_worker.transport.messages import BandwidthProbe
from shardpipe_worker.transport.peer import Peer

_MIN_PROBE_BYTES = 128 * KIB
_MAX_PROBE_BYTES = 2 * MIB
_MIN_PROBE_SECONDS = 0.05  # Probes grow until one takes this long, or has the maximum size.


async def measure_link(peer: Peer) -> Link:
    round_trip_seconds = await _probe_seconds(peer, 0, tries=5)
    size_bytes = _MIN_PROBE_BYTES
    while True:
        seconds = await _probe_seconds(peer, size_bytes, tries=2)
        if seconds >= _MIN_PROBE_SECONDS or size_bytes >= _MAX_PROBE_BYTES:
            # Subtract the latency, but at most half, so that noise can't make the time 0 or less.
            sending_seconds = max(seconds - round_trip_seconds, seconds / 2)
            return Link(size_bytes / sending_seconds, round_trip_seconds / 2)
        size_bytes *= 4


async def _probe_seconds(peer: Peer, size_bytes: int, tries: int) -> float:
    """The shortest of several round trips: other work on either node only ever adds time."""
    frames = [memoryview(bytes(size_bytes))]
    times = []
    for _ in range(tries):
        started = time.perf_counter()
        await peer.call(BandwidthProbe(), type(None), frames=frames)
        times.append(time.perf_counter() - started)
    return min(times)
