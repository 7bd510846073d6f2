"""The options of `shardpipe run`, and its start-up."""

import signal
import sys
from contextlib import ExitStack
from typing import Annotated

import typer

from shardpipe.api.control import GRPC_PORT, HTTP_PORT
from shardpipe.cli.options import Overrides, Target, with_overrides


@with_overrides
def run(
    target: Target,
    overrides: Overrides,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="The address to listen on.")
    ] = "127.0.0.1",
    http_port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="PORT", help="0 picks a free one.")
    ] = HTTP_PORT,
    grpc_port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="PORT", help="0 picks a free one.")
    ] = GRPC_PORT,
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
    from rich.console import Console

    from shardpipe import local
    from shardpipe.cli.render.plan_table import plan_table
    from shardpipe.cli.render.progress import progress_display
    from shardpipe.cli.run.supervise import supervise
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
        supervise(running, pipeline.spec, report, restart=restart)
