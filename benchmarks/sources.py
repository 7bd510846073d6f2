"""A camera on an emulated board: swapping roles, and sending more than the pipeline can take."""

import math
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
from msgspec.structs import replace

from benchmarks.boards import Board
from benchmarks.footage import NODE, Arrival, Footage, subscribe
from benchmarks.results import Results
from benchmarks.rig import Hardware, Rig, rig
from benchmarks.source_results import Flood, Swap
from shardpipe.units import parse_bytes_per_second
from shardpipe.video.motion import QUIET_SECONDS

NODES = 4
OVERLOAD = 3
_SWAP_RATE = 10
_QUIET_SECONDS, _MOVING_SECONDS = int(QUIET_SECONDS) + 7, 3
_TIMEOUT_SECONDS = 90
_FIRST_RESULTS = 8


@contextmanager
def _boards(cores: float | None) -> Iterator[Rig]:
    with rig(Hardware([cores] * NODES, parse_bytes_per_second("1Gbit"), "700Mi")) as testbed:
        yield testbed


def swaps(model: str, cores: float | None, times: int) -> Iterator[Results]:
    """Time role swaps on a pipeline plan, where other nodes must load the recorder's shards."""
    footage = Footage(model, _SWAP_RATE, _QUIET_SECONDS, _MOVING_SECONDS)
    with _boards(cores) as testbed:
        testbed.serve(footage.spec(testbed.switch.folder, splits=["pipeline"]), uncapped=True)
        arrivals = subscribe(testbed.client)

        def moment(condition: Callable[[], object], what: str) -> float:
            testbed.wait_until(condition, what, _TIMEOUT_SECONDS)
            return time.time()

        moment(lambda: len(arrivals) > _FIRST_RESULTS and NODE in testbed.in_use(), "results")
        handed, taken = [], []
        for _ in range(times):
            handed_at = moment(lambda: NODE not in testbed.in_use(), "a recorder")
            taken_at = moment(lambda: NODE in testbed.in_use(), "the usual plan")
            began_at = _motion_began_at(footage, arrivals, handed_at)
            handed.append(handed_at - began_at)
            taken.append(taken_at - (began_at + _MOVING_SECONDS + QUIET_SECONDS))
        enough = len(arrivals) + _FIRST_RESULTS
        moment(lambda: len(arrivals) > enough, "results")
        arrivals = arrivals[:]
    gap_seconds = max(after.at - before.at for before, after in pairwise(arrivals))
    found = Swap(model, cores, tuple(handed), tuple(taken), gap_seconds, footage.tally(arrivals))
    yield Results(swap={model: found})


def _motion_began_at(footage: Footage, arrivals: Sequence[Arrival], before: float) -> float:
    """When the first moving frame was due, whether or not it was dropped."""
    results = [arrival.result for arrival in arrivals if arrival.result.time < before]
    loop = (results[-1].frame - footage.quiet_frames // 2) // footage.frames
    first = loop * footage.frames + footage.quiet_frames
    # A frame may be captured late, but never early. Playback that falls far behind starts a new
    # schedule, so those long before the motion say nothing of it.
    since = max((result.frame for result in results if result.frame <= first), default=first)
    near = (result for result in results if result.frame >= since)
    return min(result.time - (result.frame - first) / footage.rate for result in near)


def flood(model: str, cores: float | None, seconds: float) -> Iterator[Results]:
    with _boards(cores) as testbed:
        folder = testbed.switch.folder
        bare = replace(Footage(model, 1, 1, 0).spec(folder), sources=())
        capacity = testbed.serve(bare, uncapped=True).predicted.throughput
        footage = Footage(model, math.ceil(OVERLOAD * capacity), 2, 0)
        testbed.serve(footage.spec(folder), uncapped=True)
        arrivals = subscribe(testbed.client)
        testbed.wait_until(lambda: len(arrivals) > _FIRST_RESULTS, "results", _TIMEOUT_SECONDS)
        watched = {"gateway": testbed.gateway, "camera's worker": testbed.boards[NODE]}
        memory: dict[str, list[int]] = {name: [] for name in watched}
        ends_at = time.monotonic() + seconds
        while time.monotonic() < ends_at:
            testbed.within(min(1, seconds / 8), lambda: False)
            for name, board in watched.items():
                memory[name].append(_resident_bytes(board))
        arrivals = arrivals[:]
    first, last = arrivals[0].result, arrivals[-1].result
    delays = [arrival.at - arrival.result.time for arrival in arrivals]
    low, high = np.percentile(np.diff([a.result.frame for a in arrivals]), [1, 99]).round()
    found = Flood(
        model=model,
        cores=cores,
        seconds=last.time - first.time,
        frames=last.frame - first.frame,
        dropped=last.dropped - first.dropped,
        spacing=(int(low), int(high)),
        delay_seconds=_by_quarter(delays),
        longest_delay_seconds=max(delays),
        memory_bytes={name: _by_quarter(sizes) for name, sizes in memory.items()},
        answers=footage.tally(arrivals),
    )
    yield Results(flood={model: found})


def _resident_bytes(board: Board) -> int:
    return sum(each.memory_info().rss for each in (board.process, *board.process.children()))


def _by_quarter(values: Sequence[float]) -> tuple[float, ...]:
    return tuple(float(statistics.median(part)) for part in np.array_split(values, 4) if part.size)
