"""This gateway's last two minutes of requests, sampled from its metrics."""

import asyncio
import time
from collections import defaultdict, deque
from dataclasses import dataclass

from msgspec import field
from prometheus_client import REGISTRY

from shardpipe.api.value import Value

_KEPT_SAMPLES = 125
_SMOOTHED_SAMPLES = 5
"""Rates are averaged over this many samples: a slow pipeline answers less than once a second."""

_REQUESTS = "shardpipe_requests_total"
_SECONDS = "shardpipe_request_duration_seconds_sum"
_WAITING = "shardpipe_requests_waiting"
_IN_FLIGHT = "shardpipe_requests_under_way"


class TrafficStats(Value, frozen=True):
    rates: tuple[float, ...]
    """Answers per second, for each of the last seconds."""
    latency_seconds: float | None
    """The mean latency of the latest answers. None if there were none."""
    answered: int
    failed: int
    waiting: int
    in_flight: int = field(name="underWay")


@dataclass(frozen=True)
class _MetricTotals:
    at: float
    totals: defaultdict[str, float]


class TrafficSampler:
    def __init__(self) -> None:
        self._samples = deque([_sample()], _KEPT_SAMPLES)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(1)
            self._samples.append(_sample())

    def stats(self) -> TrafficStats:
        samples, now = list(self._samples), _sample().totals
        intervals = [
            (samples[max(0, index - _SMOOTHED_SAMPLES)], samples[index])
            for index in range(1, len(samples))
        ]
        earlier = samples[max(0, len(samples) - 2 * _SMOOTHED_SAMPLES)].totals
        answers = now["ok"] - earlier["ok"]
        rates = ((b.totals["ok"] - a.totals["ok"]) / (b.at - a.at) for a, b in intervals)
        return TrafficStats(
            rates=tuple(round(rate, 3) for rate in rates),
            latency_seconds=(now[_SECONDS] - earlier[_SECONDS]) / answers if answers else None,
            answered=int(now["ok"]),
            failed=int(now[_REQUESTS] - now["ok"] - now["cancelled"]),
            waiting=int(now[_WAITING]),
            in_flight=int(now[_IN_FLIGHT]),
        )


def _sample() -> _MetricTotals:
    """Sum each metric over its labels. Requests are also summed by outcome."""
    totals: defaultdict[str, float] = defaultdict(float)
    registry = REGISTRY.restricted_registry([_REQUESTS, _SECONDS, _WAITING, _IN_FLIGHT])
    for metric in registry.collect():
        for sample in metric.samples:
            totals[sample.name] += sample.value
            if sample.name == _REQUESTS:
                totals[sample.labels["outcome"]] += sample.value
    return _MetricTotals(time.monotonic(), totals)
