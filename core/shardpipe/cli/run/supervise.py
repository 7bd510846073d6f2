"""Keeps a local pipeline serving: restarts workers, and logs events to stderr."""

import sys
import time
from collections import Counter
from typing import NoReturn

from shardpipe.api.spec import PipelineSpec
from shardpipe.cli.render.source_table import describe_source
from shardpipe.control.rollout_controller import RolloutReport
from shardpipe.local import LocalPipeline

_STEP_SECONDS = 0.25
_MAX_BACKOFF_SECONDS = 60


def supervise(
    running: LocalPipeline, spec: PipelineSpec, report: RolloutReport, *, restart: bool
) -> NoReturn:
    exit_counts: Counter[str] = Counter()
    restart_times: dict[str, float] = {}
    while True:
        time.sleep(_STEP_SECONDS)
        for node, how in running.reap().items():
            backoff_seconds = min(2 ** exit_counts[node], _MAX_BACKOFF_SECONDS)
            exit_counts[node] += 1
            if restart:
                restart_times[node] = time.monotonic() + backoff_seconds
            action = f"It restarts in {backoff_seconds} s." if restart else "It is not restarted."
            _log(f"The worker of {node} {how}. {action}")
        for node in [node for node, due in restart_times.items() if due <= time.monotonic()]:
            del restart_times[node]
            running.start_worker(node)
        before, report = report, running.step(spec)
        for line in _changes(before, report):
            _log(line)


def _changes(before: RolloutReport, after: RolloutReport) -> list[str]:
    lines = [f"Lost {n}: {why}." for n, why in after.left_out.items() if n not in before.left_out]
    if after.failure and after.failure != before.failure:
        lines.append(after.failure.message)
    if after.rollout and after.rollout is not before.rollout:
        plan = after.rollout.plan
        nodes = ", ".join(node.name for node in plan.nodes)
        lines.append(f"Serving from {nodes}: {plan.predicted.throughput:.3g} requests/s predicted.")
        if plan.degraded_by:
            lines.append(f"Degraded. {plan.degradation}")
    old = {source.name: describe_source(source) for source in before.sources}
    new = {source.name: describe_source(source) for source in after.sources}
    return lines + [f"Source {name}: {text}" for name, text in new.items() if text != old.get(name)]


def _log(line: str) -> None:
    print(time.strftime("%H:%M:%S"), line, file=sys.stderr)
