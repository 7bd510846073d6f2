"""Surveys a pipeline on this machine, plans it, and prints the plan beside its alternatives."""

from collections.abc import Mapping
from pathlib import Path

import msgspec
from msgspec.structs import replace
from rich.console import Console
from rich.table import Column, Table

from shardpipe import local
from shardpipe.api.cluster import Cluster
from shardpipe.api.control import Survey
from shardpipe.api.plan import Plan
from shardpipe.api.spec import Nodes, ObjectiveName, PipelineSpec
from shardpipe.cli.render.plan_table import plan_table
from shardpipe.cli.render.progress import progress_display
from shardpipe.cli.render.text import new_table, numeric_columns, plain
from shardpipe.cli.target import NamedSpec
from shardpipe.diagram.drawing import svg_document
from shardpipe.diagram.scene import Scene
from shardpipe.planner.cost.objective import Objective
from shardpipe.planner.planner import Planner, make_plan
from shardpipe.planner.scenarios.baselines import baselines, by_node_count, energy_joules
from shardpipe.spec.cluster_file import load_cluster
from shardpipe.units import format_rate, format_seconds, parse_bytes


def print_plan(pipeline: NamedSpec, cluster_file: Path | None, output: str, scaling: bool) -> None:
    spec = pipeline.spec
    survey = _survey_for_file(spec, cluster_file) if cluster_file else _survey_locally(spec)
    result = make_plan(spec, survey.summary, survey.cluster, fallbacks=not scaling)
    if output == "svg":
        print(svg_document(pipeline.name, Scene(spec, survey.summary, result)))
        return
    planner = Planner(spec, survey.summary, survey.cluster)
    max_nodes = Objective.of(spec, len(survey.cluster.nodes)).max_nodes
    if scaling:
        plans = {f"Up to {count}": best for count, best in by_node_count(planner, max_nodes)}
    else:
        plans = baselines(planner, max_nodes) | {"This plan": result}

    if output == "json":
        shown = list(plans.values()) if scaling else result
        print(msgspec.json.format(msgspec.json.encode(shown)).decode())
        return
    console = Console()
    if not scaling:
        console.print(plan_table(result), "")
    console.print(_compare(plans, survey.cluster, spec.objective), _energy_note(survey.cluster))


def _compare(plans: Mapping[str, Plan | None], cluster: Cluster, objective: ObjectiveName) -> Table:
    """Tabulate plans. Speed-up is in latency or throughput, against the first feasible plan."""

    def cost_seconds(plan: Plan) -> float:
        predicted = plan.predicted
        return predicted.latency_seconds if objective == "latency" else 1 / predicted.throughput

    figures = numeric_columns("Nodes", "Requests/s", "Latency", "Speed-up", "Energy")
    table = new_table(Column("Plan", no_wrap=True), *figures, "Splits", compact=True)
    feasible = [plan for plan in plans.values() if plan]
    for title, plan in plans.items():
        if plan is None:
            table.add_row(title, *["-"] * 5, "not possible")
            continue
        table.add_row(
            title,
            str(len(plan.nodes)),
            format_rate(plan.predicted.throughput),
            format_seconds(plan.predicted.latency_seconds),
            f"{cost_seconds(feasible[0]) / cost_seconds(plan):.2f}x",
            f"{energy_joules(plan, cluster, objective):.3g} J",
            plain(", ".join(plan.splits) or "none"),
        )
    return table


def _energy_note(cluster: Cluster) -> str:
    watts = {(node.idle_watts, node.busy_watts) for node in cluster.nodes}
    stated = "{:g} W idle and {:g} W busy".format(*min(watts))
    basis = f"{stated} for each node used" if len(watts) == 1 else "each node's stated watts"
    return f"Energy is for one inference, estimated from {basis}."


def _survey_locally(spec: PipelineSpec) -> Survey:
    workers, address = local.LocalWorkers.for_spec(spec), local.ListenAddress()
    with progress_display() as show, local.start("plan", workers, address) as running:
        return running.survey(spec, show)


def _survey_for_file(spec: PipelineSpec, file: Path) -> Survey:
    """Survey with one single-threaded worker, since the file's speeds are relative to one core."""
    load_cluster(file, core_speed=1, base_bytes=0)  # Fail early, before a long download.
    survey = _survey_locally(replace(spec, sources=(), nodes=Nodes(max=1, cpu=1)))
    (local_node,) = survey.cluster.nodes
    cluster = load_cluster(file, local_node.speed, local_node.base_bytes)
    if spec.nodes.memory:
        budget_bytes = parse_bytes(spec.nodes.memory)
        nodes = (replace(n, memory_bytes=min(n.memory_bytes, budget_bytes)) for n in cluster.nodes)
        cluster = replace(cluster, nodes=tuple(nodes))
    return replace(survey, cluster=cluster)
