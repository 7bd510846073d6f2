"""The bound on the queue, against a simulated pipeline and clock."""

import random
import statistics
from collections import deque

import pytest

from shardpipe.api.plan import Prediction
from shardpipe_worker.gateway.admission.queue_limit import BURST_REQUESTS, QueueLimit


class Line:
    """One node that takes `seconds` for a request, behind a backlog."""

    def __init__(self, seconds, predicted_seconds=None, held=0):
        self.now = 0.0
        self._seconds = seconds
        predicted_seconds = predicted_seconds or seconds
        prediction = Prediction(1 / predicted_seconds, predicted_seconds)
        self._backlog = QueueLimit(prediction, held, lambda: self.now)
        self._arrivals = deque([0.0] * held)
        self._due = seconds
        self.latencies = []
        self.refused = 0

    def ask(self, count=1):
        for _ in range(count):
            if not self._arrivals:
                self._due = self.now + self._seconds
            if self._backlog.admits(len(self._arrivals)):
                self._arrivals.append(self.now)
                continue
            self.refused += 1
            for _ in range(self._backlog.excess(len(self._arrivals))):
                self._arrivals.pop()
                self.refused += 1

    def wait(self, seconds):
        end = self.now + seconds
        while self._arrivals and self._due <= end:
            self.now, self._due = self._due, self._due + self._seconds
            self.latencies.append(self.now - self._arrivals.popleft())
            self._backlog.note_answer(len(self._arrivals))
        self.now = end

    def offer(self, load, answers):
        """At random moments, for as long as that many answers take."""
        chance, end = random.Random(0), self.now + answers * self._seconds
        while self.now < end:
            self.ask()
            self.wait(chance.expovariate(load / self._seconds))

    def freeze(self, seconds):
        self._due += seconds


@pytest.mark.parametrize(("seconds", "count"), [(0.01, 500), (3, 60)])
def test_a_burst_is_taken_whole(seconds, count):
    line = Line(seconds)
    line.ask(count)
    assert line.refused == 0


def test_too_large_a_burst_loses_only_its_tail():
    line = Line(1)
    line.ask(BURST_REQUESTS + 30)
    line.wait(10)
    line.ask(5)
    line.wait(1000)
    assert (len(line.latencies), line.refused) == (BURST_REQUESTS + 5, 30)


def test_clients_that_wait_for_their_answers_are_never_refused():
    line = Line(0.25)
    line.ask(48)
    for _ in range(1000):
        line.wait(0.25)
        line.ask()
    assert line.refused == 0


@pytest.mark.parametrize("seconds", [0.01, 0.2, 5])
@pytest.mark.parametrize("misjudged", [0.3, 1, 3])
def test_at_ten_times_overload_latency_stays_low_and_the_node_busy(seconds, misjudged):
    line = Line(seconds, predicted_seconds=seconds * misjudged)
    line.offer(load=10, answers=2000)
    assert len(line.latencies) > 1950
    assert statistics.median(line.latencies) < 3 * seconds + 0.03
    assert max(line.latencies[-1500:]) < 3.1 * seconds + 0.03


def test_after_overload_a_burst_is_welcome_again():
    line = Line(0.01)
    line.offer(load=10, answers=500)
    line.wait(1.1)
    before = line.refused
    line.ask(400)
    assert line.refused == before


def test_requests_held_through_a_failover_leave_room_for_the_usual_load():
    line = Line(0.1, held=600)
    line.offer(load=0.9, answers=3000)
    assert line.refused == 0


def test_one_hiccup_does_not_shorten_the_queue():
    line = Line(0.005)
    line.ask(200)
    line.wait(0.1)
    line.freeze(3)
    line.wait(3.02)
    line.ask(200)
    assert line.refused == 0
