"""The options of `shardpipe verify`, and its exit code."""

from typing import Annotated

import typer

from shardpipe.cli.options import Overrides, Target, with_overrides


@with_overrides
def verify(
    target: Target,
    overrides: Overrides,
    inputs: Annotated[
        list[str] | None,
        typer.Option("--input", metavar="INPUT", help="A real input, as for `infer`. Repeatable."),
    ] = None,
    tolerance: Annotated[
        float | None,
        typer.Option(
            min=0,
            metavar="SHARE",
            help="The allowed error, relative to each output's largest value. By default 0.0001, "
            "or 0.01 where the model or the wire is fp16.",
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
    from shardpipe.cli.target import load_target
    from shardpipe.cli.verify.comparison import compare, print_comparison

    comparison = compare(load_target(target, overrides), inputs or [])
    tolerance = comparison.default_tolerance if tolerance is None else tolerance
    print_comparison(comparison, tolerance)
    if comparison.max_error > tolerance:
        raise typer.Exit(1)
