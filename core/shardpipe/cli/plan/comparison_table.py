"""A table that compares several plans for one pipeline."""

from collections.abc import Mapping

from rich.table import Table

from shardpipe.api.cluster import Cluster
from shardpipe.api.plan import Plan
from shardpipe.api.spec import ObjectiveName
from shardpipe.cli.render.plan_table import new_table, plain
from shardpipe.planner.scenarios.baselines import energy_joules
from shardpipe.units import format_rate, format_seconds


def comparison_table(
    plans: Mapping[str, Plan | None], cluster: Cluster, objective: ObjectiveName
) -> Table:
    """Tabulate the plans. The speed-up is in the objective, relative to the first feasible plan."""

    def seconds(plan: Plan) -> float:
        predicted = plan.predicted
        return predicted.latency_seconds if objective == "latency" else 1 / predicted.throughput

    table = new_table()
    table.add_column("Plan", no_wrap=True)
    for heading in ("Nodes", "Requests/s", "Latency", "Speed-up", "Energy"):
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column("Splits")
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
            f"{seconds(feasible[0]) / seconds(plan):.2f}x",
            f"{energy_joules(plan, cluster, objective):.3g} J",
            plain(", ".join(plan.splits) or "none"),
        )
    return table


def energy_note(cluster: Cluster) -> str:
    watts = {(node.idle_watts, node.busy_watts) for node in cluster.nodes}
    stated = "{:g} W idle and {:g} W busy".format(*min(watts))
    basis = f"{stated} for each node used" if len(watts) == 1 else "each node's stated watts"
    return f"Energy is for one inference, estimated from {basis}."
