import heapq
import random
from itertools import pairwise

import numpy as np
import pytest

from shardpipe.video.frame_dropping import FrameDropper, max_queue_length


def simulate(service_frames, replicas, target_length, frames=6000):
    """Return the numbers and delays of the admitted frames. Time is counted in camera frames."""
    rng, dropper = random.Random(0), FrameDropper()
    free_at, answers, admitted = [0.0] * replicas, [], []
    for now in range(frames):
        answers = [at for at in answers if at > now]
        if dropper.admits(len(answers), target_length):
            done_at = max(heapq.heappop(free_at), now)
            done_at += service_frames(now) * replicas * rng.uniform(0.9, 1.1)
            heapq.heappush(free_at, done_at)
            answers.append(max([done_at, *answers]))
            admitted.append((now, answers[-1] - now))
        assert len(answers) <= max_queue_length(target_length)
    return admitted


@pytest.mark.parametrize("load", [1.5, 3, 10, 60])
@pytest.mark.parametrize(("replicas", "target_length"), [(1, 3), (4, 6), (8, 14)])
def test_an_overloaded_pipeline_gets_evenly_spaced_frames_and_stays_busy(
    load, replicas, target_length
):
    frames = int(600 * load)
    admitted = simulate(lambda _: load, replicas, target_length, frames)
    numbers = [number for number, _ in admitted if number > frames // 2]
    gaps = np.diff(numbers)
    assert gaps.mean() == pytest.approx(load, rel=0.04)
    assert np.abs(gaps - load).max() <= 1 + 0.15 * load


@pytest.mark.parametrize(("replicas", "target_length"), [(1, 3), (4, 6)])
def test_a_pipeline_that_keeps_up_gets_every_frame(replicas, target_length):
    assert len(simulate(lambda _: 0.85, replicas, target_length)) == 6000


def test_dropping_ends_after_the_overload():
    admitted = simulate(lambda now: 5 if now < 3000 else 0.5, 2, 4)
    assert all(b - a == 1 for (a, _), (b, _) in pairwise(admitted) if a > 3600)
