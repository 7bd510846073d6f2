"""The options of `shardpipe plan`, and its output."""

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
    import msgspec
    from rich.console import Console

    from shardpipe.cli.plan.comparison_table import comparison_table, energy_note
    from shardpipe.cli.plan.survey import survey_for_file, survey_locally
    from shardpipe.cli.render.plan_table import plan_table
    from shardpipe.cli.target import load_target
    from shardpipe.diagram.drawing import svg_document
    from shardpipe.diagram.scene import Scene
    from shardpipe.planner import make_plan
    from shardpipe.planner.cost.objective import Objective
    from shardpipe.planner.planner import Planner
    from shardpipe.planner.scenarios.baselines import baselines, by_node_count

    if scaling and output is PlanFormat.SVG:
        raise InputError("-o svg draws one plan. Leave out --scaling, or use -o table or json.")
    pipeline = load_target(target, overrides)
    spec = pipeline.spec
    survey = survey_for_file(spec, cluster) if cluster else survey_locally(spec)
    result = make_plan(spec, survey.summary, survey.cluster, fallbacks=not scaling)
    if output is PlanFormat.SVG:
        print(svg_document(pipeline.name, Scene(spec, survey.summary, result)))
        return
    planner = Planner(spec, survey.summary, survey.cluster)
    max_nodes = Objective.of(spec, len(survey.cluster.nodes)).max_nodes
    if scaling:
        plans = {f"Up to {count}": best for count, best in by_node_count(planner, max_nodes)}
    else:
        plans = baselines(planner, max_nodes) | {"This plan": result}

    if output is PlanFormat.JSON:
        shown = list(plans.values()) if scaling else result
        print(msgspec.json.format(msgspec.json.encode(shown)).decode())
        return
    console = Console()
    if not scaling:
        console.print(plan_table(result), "")
    console.print(
        comparison_table(plans, survey.cluster, spec.objective), energy_note(survey.cluster)
    )
