"""This gateway's last two minutes of requests, sampled from its metrics."""

import asyncio
import time
from collections import defaultdict, deque
from dataclasses import dataclass

from prometheus_client import REGISTRY

from shardpipe.api.value import Value

_KEPT_SAMPLES = 125
_SMOOTHED_SAMPLES = 5
"""A slow pipeline answers less than once a second."""

_REQUESTS = "shardpipe_requests_total"
_SECONDS = "shardpipe_request_duration_seconds_sum"
_WAITING = "shardpipe_requests_waiting"
_UNDER_WAY = "shardpipe_requests_under_way"


class Figures(Value, frozen=True):
    rates: tuple[float, ...]
    """Answers per second, for each of the last seconds."""
    latency_seconds: float | None
    """The mean of the latest answers. None if there were none."""
    answered: int
    failed: int
    waiting: int
    under_way: int


@dataclass(frozen=True)
class _Sample:
    at: float
    totals: defaultdict[str, float]


class Traffic:
    def __init__(self) -> None:
        self._samples = deque([_sample()], _KEPT_SAMPLES)

    async def follow(self) -> None:
        while True:
            await asyncio.sleep(1)
            self._samples.append(_sample())

    def figures(self) -> Figures:
        samples, now = list(self._samples), _sample().totals
        spans = [
            (samples[max(0, index - _SMOOTHED_SAMPLES)], samples[index])
            for index in range(1, len(samples))
        ]
        then = samples[max(0, len(samples) - 2 * _SMOOTHED_SAMPLES)].totals
        answers = now["ok"] - then["ok"]
        return Figures(
            rates=tuple(
                round((b.totals["ok"] - a.totals["ok"]) / (b.at - a.at), 3) for a, b in spans
            ),
            latency_seconds=(now[_SECONDS] - then[_SECONDS]) / answers if answers else None,
            answered=int(now["ok"]),
            failed=int(now[_REQUESTS] - now["ok"] - now["cancelled"]),
            waiting=int(now[_WAITING]),
            under_way=int(now[_UNDER_WAY]),
        )


def _sample() -> _Sample:
    """Each metric summed over its labels, and the requests also by outcome."""
    totals: defaultdict[str, float] = defaultdict(float)
    for metric in REGISTRY.restricted_registry(
        [_REQUESTS, _SECONDS, _WAITING, _UNDER_WAY]
    ).collect():
        for sample in metric.samples:
            totals[sample.name] += sample.value
            if sample.name == _REQUESTS:
                totals[sample.labels["outcome"]] += sample.value
    return _Sample(time.monotonic(), totals)
