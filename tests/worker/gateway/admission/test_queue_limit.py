"""The limit on the queue, against a simulated pipeline and clock."""

import random
import statistics
from collections import deque

import pytest

from shardpipe.api.plan import Prediction
from shardpipe_worker.gateway.admission.load_shedder import BURST_REQUESTS, QueueLimit


class SimulatedPipeline:
    """One node that takes `seconds` for a request, behind a queue limit."""

    def __init__(self, seconds, predicted_seconds=None, held=0):
        self.now = 0.0
        self._seconds = seconds
        predicted_seconds = predicted_seconds or seconds
        prediction = Prediction(1 / predicted_seconds, predicted_seconds)
        self._queue_limit = QueueLimit(prediction, held, lambda: self.now)
        self._arrivals = deque([0.0] * held)
        self._due = seconds
        self.latencies = []
        self.refused = 0

    def send(self, count=1):
        for _ in range(count):
            if not self._arrivals:
                self._due = self.now + self._seconds
            if self._queue_limit.admits(len(self._arrivals)):
                self._arrivals.append(self.now)
                continue
            self.refused += 1
            for _ in range(self._queue_limit.excess(len(self._arrivals))):
                self._arrivals.pop()
                self.refused += 1

    def wait(self, seconds):
        end = self.now + seconds
        while self._arrivals and self._due <= end:
            self.now, self._due = self._due, self._due + self._seconds
            self.latencies.append(self.now - self._arrivals.popleft())
            self._queue_limit.record_answer(len(self._arrivals))
        self.now = end

    def offer(self, load, answers):
        """Send Poisson arrivals at `load` times capacity, for as long as `answers` answers take."""
        rng, end = random.Random(0), self.now + answers * self._seconds
        while self.now < end:
            self.send()
            self.wait(rng.expovariate(load / self._seconds))

    def stall(self, seconds):
        self._due += seconds


@pytest.mark.parametrize(("seconds", "count"), [(0.01, 500), (3, 60)])
def test_a_burst_is_admitted_whole(seconds, count):
    pipeline = SimulatedPipeline(seconds)
    pipeline.send(count)
    assert pipeline.refused == 0


def test_too_large_a_burst_loses_only_its_tail():
    pipeline = SimulatedPipeline(1)
    pipeline.send(BURST_REQUESTS + 30)
    pipeline.wait(10)
    pipeline.send(5)
    pipeline.wait(1000)
    assert (len(pipeline.latencies), pipeline.refused) == (BURST_REQUESTS + 5, 30)


def test_clients_that_wait_for_their_answers_are_never_refused():
    pipeline = SimulatedPipeline(0.25)
    pipeline.send(48)
    for _ in range(1000):
        pipeline.wait(0.25)
        pipeline.send()
    assert pipeline.refused == 0


@pytest.mark.parametrize("seconds", [0.01, 0.2, 5])
@pytest.mark.parametrize("prediction_error", [0.3, 1, 3])
def test_at_ten_times_overload_latency_stays_low_and_the_node_busy(seconds, prediction_error):
    pipeline = SimulatedPipeline(seconds, predicted_seconds=seconds * prediction_error)
    pipeline.offer(load=10, answers=2000)
    assert len(pipeline.latencies) > 1950
    assert statistics.median(pipeline.latencies) < 3 * seconds + 0.03
    assert max(pipeline.latencies[-1500:]) < 3.1 * seconds + 0.03


def test_after_overload_a_burst_is_admitted_again():
    pipeline = SimulatedPipeline(0.01)
    pipeline.offer(load=10, answers=500)
    pipeline.wait(1.1)
    before = pipeline.refused
    pipeline.send(400)
    assert pipeline.refused == before


def test_requests_held_through_a_failover_do_not_displace_the_usual_load():
    pipeline = SimulatedPipeline(0.1, held=600)
    pipeline.offer(load=0.9, answers=3000)
    assert pipeline.refused == 0


def test_one_stall_does_not_shorten_the_queue():
    pipeline = SimulatedPipeline(0.005)
    pipeline.send(200)
    pipeline.wait(0.1)
    pipeline.stall(3)
    pipeline.wait(3.02)
    pipeline.send(200)
    assert pipeline.refused == 0
