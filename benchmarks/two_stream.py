"""One video stream through the two-stream example: frames per second, and latency."""

import asyncio
import itertools
import statistics
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from benchmarks import two_stream_plain
from benchmarks.awake import machine_busy
from benchmarks.baseline import Baseline
from benchmarks.results import Results, TwoStream
from benchmarks.rig import Rig, rig
from benchmarks.rounds import Effort
from benchmarks.speed import Row
from benchmarks.two_stream_plain import FILLING, LOOP
from shardpipe.api import flow
from shardpipe.api.control import HTTP_PORT
from shardpipe.cli.target import load_target
from shardpipe.protocol.websocket import connect
from shardpipe.verify.load_generator import (
    Case,
    Percentiles,
    Response,
    Tally,
    latencies,
    throughput,
)
from tests.support.two_stream import two_stream_example

NODES = (1, 5, 8)
_FRAMES_PER_NODE = 3


def _cases(build: Path) -> list[Case]:
    """The frames that fill the windows, and then one loop, after which the replies repeat."""
    frames, recognise = two_stream_plain.load(build)
    cases = []
    for frame in itertools.islice(itertools.cycle(frames), FILLING + LOOP):
        logits = recognise(frame)
        expected = {} if logits is None else {"logits": logits}
        cases.append(Case({"image": np.array([frame], object)}, expected))
    return cases


class _Camera:
    """Plays the loop as one sequence, and compares every reply with the plain version's."""

    def __init__(self, name: str, cases: Sequence[Case]) -> None:
        self._sequence = flow.SequenceInfo(name)
        self._upcoming = itertools.chain(cases, itertools.cycle(cases[FILLING:]))

    async def play(self, in_flight: int, seconds: float, min_frames: int) -> list[Response]:
        """Keep `in_flight` frames in flight, for at least `seconds` and `min_frames` frames."""
        answers: list[Response] = []
        sent: deque[tuple[Case, float]] = deque()
        async with connect(f"http://127.0.0.1:{HTTP_PORT}/v2/models/bench/stream", {}) as client:
            deadline = time.perf_counter() + seconds
            while True:
                while len(sent) < in_flight and (
                    time.perf_counter() < deadline or len(answers) + len(sent) < min_frames
                ):
                    sent.append((next(self._upcoming), time.perf_counter()))
                    await client.send(sent[-1][0].inputs, self._sequence)
                if not sent:
                    return answers
                outputs, (case, sent_at) = await client.receive(), sent.popleft()
                slot, is_wrong = len(answers) % in_flight, not case.accepts(outputs)
                answers.append(Response(slot, sent_at, time.perf_counter(), wrong=is_wrong))


def measure(counts: Sequence[int], effort: Effort, *options: str) -> Iterator[Results]:
    """One set of boards serves every count. `options` are those of the example's build.py."""
    example = two_stream_example(*options)
    spec = load_target(str(example / "pipeline.yaml")).spec
    hardware = Row("", "", "throughput", (1,) * max(counts), target=0, memory="1Gi").hardware()
    cases, cores = _cases(example / "build"), hardware.cores[0]
    assert cores
    with (
        rig(hardware) as testbed,
        closing(
            Baseline(testbed, example / "build", {}, cores, two_stream_plain.__name__)
        ) as plain,
    ):
        for nodes in sorted(counts, reverse=True):
            testbed.serve(spec, nodes, uncapped=True)
            found = _measure(testbed, _Camera(f"camera-{nodes}", cases), plain, nodes, effort)
            yield Results(two_stream={str(nodes): found})


def _measure(
    testbed: Rig, camera: _Camera, plain: Baseline, nodes: int, effort: Effort
) -> TwoStream:
    """Compare each round with the mean of the baseline timings before and after it."""
    in_flight = _FRAMES_PER_NODE * nodes
    for board in testbed.boards.values():
        board.lift_cap(True)
    filling = asyncio.run(camera.play(in_flight, 0, min_frames=FILLING + 2 * in_flight))
    for board in testbed.boards.values():
        board.lift_cap(False)
    alone = asyncio.run(camera.play(1, effort.seconds / 2, min_frames=3))
    baseline_seconds, rates, loaded, busy = [plain.seconds_per_run(effort.seconds / 2)], [], [], []
    for _ in range(effort.rounds):
        machine_busy()
        answers = asyncio.run(camera.play(in_flight, effort.seconds, min_frames=3 * in_flight))
        busy.append(machine_busy())
        loaded += answers
        rates.append(throughput(answers))
        baseline_seconds.append(plain.seconds_per_run(effort.seconds / 2))
    paired_seconds = map(statistics.fmean, itertools.pairwise(baseline_seconds))
    plan = testbed.client.plan()
    return TwoStream(
        nodes=nodes,
        plan=f"{', '.join(plan.splits) or 'whole'} on {len(plan.nodes)}",
        plain_seconds=statistics.median(baseline_seconds),
        frames_per_second=Percentiles.of(rates),
        efficiency=Percentiles.of(
            [r * s / nodes for r, s in zip(rates, paired_seconds, strict=True)]
        ),
        latency_seconds=statistics.median(latencies(alone)),
        loaded_latency_seconds=statistics.median(latencies(loaded)),
        machine_busy=max(busy),
        answers=Tally.of([*filling, *alone, *loaded]),
    )
