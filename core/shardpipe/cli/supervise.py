"""Keeping a local pipeline served, and saying on stderr what happens to its nodes."""

import sys
import time
from collections import Counter
from typing import NoReturn

from shardpipe.api.spec import PipelineSpec
from shardpipe.cli.render.source_table import describe_source
from shardpipe.control.rollout_controller import RolloutReport
from shardpipe.local import LocalPipeline

_STEP_SECONDS = 0.25
_LONGEST_BACKOFF_SECONDS = 60


def supervise(
    running: LocalPipeline, spec: PipelineSpec, report: RolloutReport, *, restart: bool
) -> NoReturn:
    deaths: Counter[str] = Counter()
    restarts: dict[str, float] = {}
    while True:
        time.sleep(_STEP_SECONDS)
        for node, ending in running.reap().items():
            backoff_seconds = min(2 ** deaths[node], _LONGEST_BACKOFF_SECONDS)
            deaths[node] += 1
            if restart:
                restarts[node] = time.monotonic() + backoff_seconds
            sequel = f"It restarts in {backoff_seconds} s." if restart else "It is not restarted."
            _say(f"The worker of {node} {ending}. {sequel}")
        for node in [node for node, due in restarts.items() if due <= time.monotonic()]:
            del restarts[node]
            running.start_worker(node)
        before, report = report, running.step(spec)
        for line in _news(before, report):
            _say(line)


def _news(before: RolloutReport, after: RolloutReport) -> list[str]:
    lines = [f"Lost {n}: {why}." for n, why in after.left_out.items() if n not in before.left_out]
    if after.failure and after.failure != before.failure:
        lines.append(after.failure.message)
    if after.rollout and after.rollout is not before.rollout:
        plan = after.rollout.plan
        nodes = ", ".join(node.name for node in plan.nodes)
        lines.append(f"Serving from {nodes}: {plan.predicted.throughput:.3g} requests/s predicted.")
        if plan.degraded_by:
            lines.append(f"Degraded. {plan.degradation}")
    said = {source.name: describe_source(source) for source in before.sources}
    news = {source.name: describe_source(source) for source in after.sources}
    return lines + [f"Source {name}: {now}" for name, now in news.items() if now != said.get(name)]


def _say(line: str) -> None:
    print(time.strftime("%H:%M:%S"), line, file=sys.stderr)
