"""The options of `shardpipe bench`, and its output."""

from typing import Annotated

import typer

from shardpipe.cli.options import GatewayUrl, OutputFormat


def bench(
    inputs: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="INPUT",
            help="Inputs, as for `infer`. With none, sample values are sent.",
            show_default=False,
        ),
    ] = None,
    url: GatewayUrl = "http://127.0.0.1:8000",
    seconds: Annotated[
        int, typer.Option(min=0, max=86400, metavar="N", help="How long to measure, at the least.")
    ] = 20,
    concurrency: Annotated[
        int | None,
        typer.Option(min=1, max=1024, metavar="N", help="Clients. By default enough to saturate."),
    ] = None,
    output: Annotated[
        OutputFormat, typer.Option("--output", "-o", help="The output format.")
    ] = OutputFormat.TABLE,
) -> None:
    """Measure a running pipeline: latency alone, and throughput under load.

    Exits with 1 if a request fails, or if an answer differs from the first. If the gateway requires
    a token, set SHARDPIPE_TOKEN. If the pipeline has windows, each client sends a sequence.

    \b
    Examples:
      shardpipe bench
      shardpipe bench cat.jpg --url http://pi-1:8000 --seconds 60 -o json
    """
    import msgspec
    from rich.console import Console

    from shardpipe.cli.bench.measure import measure, result_table
    from shardpipe.protocol.client import InferenceClient

    with InferenceClient.from_environment(url) as client:
        result = measure(client, inputs, seconds, concurrency)
    if output is OutputFormat.JSON:
        print(msgspec.json.format(msgspec.json.encode(result)).decode())
    else:
        Console().print(result_table(result))
    if result.tally.failed or result.tally.wrong:
        raise typer.Exit(1)
