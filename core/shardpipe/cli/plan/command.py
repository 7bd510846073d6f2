"""The options of `shardpipe plan`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from shardpipe.cli.options import Overrides, Target, with_overrides
from shardpipe.errors import InputError


class PlanFormat(StrEnum):
    TABLE = "table"
    JSON = "json"
    SVG = "svg"


@with_overrides
def plan(
    target: Target,
    overrides: Overrides,
    cluster: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Plan for the machines that this file describes."),
    ] = None,
    output: Annotated[
        PlanFormat,
        typer.Option("--output", "-o", help="json is what /plan serves, and svg a picture."),
    ] = PlanFormat.TABLE,
    scaling: Annotated[
        bool, typer.Option("--scaling", help="Show the best plan for 1, 2, 3 ... of the nodes.")
    ] = False,
) -> None:
    """Show how a model or pipeline would be split, and how fast it would run.

    \b
    Examples:
      shardpipe plan model.onnx --nodes 4 --memory 300Mi
      shardpipe plan pipeline.yaml --cluster cluster.yaml -o json
      shardpipe plan pipeline.yaml -o svg > plan.svg
      shardpipe plan model.onnx --cluster cluster.yaml --objective latency --scaling
    """
    from shardpipe.cli.plan.report import print_plan
    from shardpipe.cli.target import load_target

    if scaling and output is PlanFormat.SVG:
        raise InputError("-o svg draws one plan. Leave out --scaling, or use -o table or json.")
    print_plan(load_target(target, overrides), cluster, output, scaling)
