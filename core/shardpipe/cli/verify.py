"""`shardpipe verify`: the split pipeline's answers against the whole model's."""

from typing import Annotated

import typer

from shardpipe.cli import options


def verify(
    target: options.Target,
    nodes: options.Nodes = None,
    memory: options.Memory = None,
    threads: options.Threads = None,
    objective: options.Objective = None,
    max_latency: options.MaxLatency = None,
    splits: options.Splits = None,
    shapes: options.Shapes = None,
    wire: options.Wire = None,
    name: options.Name = None,
    inputs: Annotated[
        list[str] | None,
        typer.Option(
            "--input",
            metavar="INPUT",
            help="Real values in place of samples, as `infer` takes them. Repeatable.",
        ),
    ] = None,
    tolerance: Annotated[
        float | None,
        typer.Option(
            min=0,
            metavar="SHARE",
            help="Of each output's largest value. By default 0.0001, or 0.01 where the model "
            "or the wire is fp16.",
        ),
    ] = None,
) -> None:
    """Compare the split pipeline, on real workers, with the whole model.

    Exits with 1 if they differ. This process loads the whole model, whatever --memory says.

    \b
    Examples:
      shardpipe verify model.onnx --nodes 3 --splits pipeline
      shardpipe verify pipeline.yaml --input cat.jpg
    """
    from shardpipe.cli.comparison import compare, print_comparison
    from shardpipe.cli.target import Overrides, load_target

    overrides = Overrides(nodes, memory, threads, objective, max_latency, splits, shapes, wire)
    comparison = compare(load_target(target, overrides, name), inputs or [])
    tolerance = comparison.usual_tolerance if tolerance is None else tolerance
    print_comparison(comparison, tolerance)
    if comparison.worst > tolerance:
        raise typer.Exit(1)
