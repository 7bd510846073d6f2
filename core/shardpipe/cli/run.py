"""`shardpipe run`: serves a pipeline from processes on this machine, and supervises them."""

import signal
import sys
import time
from collections import Counter
from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer
from rich.console import Console

from shardpipe.api.control import GRPC_PORT, HTTP_PORT
from shardpipe.api.spec import PipelineSpec
from shardpipe.cli.options import Overrides, Target, with_overrides
from shardpipe.cli.render.plan_table import plan_table
from shardpipe.cli.render.text import describe_source

if TYPE_CHECKING:
    from shardpipe.control.rollout_controller import RolloutReport
    from shardpipe.local import LocalPipeline

_POLL_SECONDS = 0.25
_MAX_BACKOFF_SECONDS = 60
_Port = Annotated[int, typer.Option(min=0, max=65535, metavar="PORT", help="0 picks a free one.")]


@with_overrides
def run(
    target: Target,
    overrides: Overrides,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="The address to listen on.")
    ] = "127.0.0.1",
    http_port: _Port = HTTP_PORT,
    grpc_port: _Port = GRPC_PORT,
    restart: Annotated[
        bool, typer.Option("--restart", help="Start a worker again when it dies.")
    ] = False,
) -> None:
    """Serve a model or pipeline from workers on this machine.

    \b
    Examples:
      shardpipe run model.onnx --nodes 4 --memory 300Mi
      shardpipe run hf://Xenova/all-MiniLM-L6-v2/onnx/model.onnx --name minilm
    """
    from shardpipe import local
    from shardpipe.cli.render.progress import progress_display
    from shardpipe.cli.target import load_target

    pipeline = load_target(target, overrides)
    workers = local.LocalWorkers.for_spec(pipeline.spec)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))

    with ExitStack() as stack:
        with progress_display() as show:
            listen = local.ListenAddress(host, http_port, grpc_port)
            running = stack.enter_context(local.start(pipeline.name, workers, listen))
            report = running.serve(pipeline.spec, show)
        assert report.rollout
        Console().print(plan_table(report.rollout.plan))
        url_host = f"[{host}]" if ":" in host else host
        print(
            f"\nServing {pipeline.name} at http://{url_host}:{running.http_port} "
            f"and, over gRPC, {url_host}:{running.grpc_port}\n"
            "Open the first address in a browser to watch it.",
            flush=True,
        )
        _supervise(running, pipeline.spec, report, restart=restart)


def _supervise(
    running: "LocalPipeline", spec: PipelineSpec, report: "RolloutReport", *, restart: bool
) -> NoReturn:
    """Keep the pipeline serving: restart workers, and log events to stderr."""
    exit_counts: Counter[str] = Counter()
    restart_times: dict[str, float] = {}
    while True:
        time.sleep(_POLL_SECONDS)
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
        for line in _describe_changes(before, report):
            _log(line)


def _describe_changes(before: "RolloutReport", after: "RolloutReport") -> list[str]:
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
