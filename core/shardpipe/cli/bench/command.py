"""`shardpipe bench`: the latency and throughput of a running pipeline, beside the prediction."""

import os
from typing import Annotated

import typer

from shardpipe.api.control import CLIENT_TOKEN_VARIABLE
from shardpipe.cli.infer.command import AnswerFormat


def bench(
    inputs: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="INPUT",
            help="As `infer` takes them. With none, sample values are sent.",
            show_default=False,
        ),
    ] = None,
    url: Annotated[
        str, typer.Option("--url", metavar="URL", help="The gateway's HTTP address.")
    ] = "http://127.0.0.1:8000",
    seconds: Annotated[
        int,
        typer.Option(min=0, max=86400, metavar="N", help="How long. A slow pipeline takes longer."),
    ] = 20,
    concurrency: Annotated[
        int | None,
        typer.Option(
            min=1, max=1024, metavar="N", help="Clients. By default enough to fill the plan."
        ),
    ] = None,
    output: Annotated[
        AnswerFormat, typer.Option("--output", "-o", help="For people, or for programs.")
    ] = AnswerFormat.TABLE,
) -> None:
    """Measure a running pipeline: latency alone, and throughput under load.

    Exits with 1 if a request fails, or if an answer differs from the first. If the gateway demands
    a token, set SHARDPIPE_TOKEN. If the pipeline has windows, each client sends in a stream.

    \b
    Examples:
      shardpipe bench
      shardpipe bench cat.jpg --url http://pi-1:8000 --seconds 60 -o json
    """
    from contextlib import ExitStack
    from functools import partial

    import msgspec
    from rich.console import Console

    from shardpipe.api.control import Progress
    from shardpipe.cli.bench.figures import figures_table, measure
    from shardpipe.cli.bench.sequences import filled_streams
    from shardpipe.cli.infer.inputs import read_inputs, samples_for
    from shardpipe.cli.render.progress import progress_display
    from shardpipe.protocol.client import InferenceClient
    from shardpipe.verify.load_generator import Infer, clients_to_fill

    with InferenceClient(url, os.environ.get(CLIENT_TOKEN_VARIABLE)) as client:
        plan = client.plan()
        types = [tensor.type for tensor in plan.inputs]
        arrays = read_inputs(inputs, types) if inputs else samples_for(plan)
        send = partial(client.infer, client.model_names()[0])
        with progress_display() as show, ExitStack() as stack:
            infer: Infer = send
            if plan.flow.windows:
                show(Progress("Filling windows"))
                count = concurrency or clients_to_fill(plan)
                infer = stack.enter_context(filled_streams(send, arrays, plan.flow, count))
            figures = measure(infer, arrays, plan, seconds, concurrency, show)
    if output is AnswerFormat.JSON:
        print(msgspec.json.format(msgspec.json.encode(figures)).decode())
    else:
        Console().print(figures_table(figures))
    if figures.answers.failed or figures.answers.wrong:
        raise typer.Exit(1)
