"""`shardpipe status`: shows the state of a running pipeline, from a gateway or from Kubernetes."""

import json
import subprocess
from collections.abc import Sequence
from typing import Annotated

import msgspec
import typer
from rich.console import Console, Group, RenderableType
from rich.table import Column, Table

from shardpipe.api.control import HTTP_PORT
from shardpipe.api.spec import GROUP, PLURAL
from shardpipe.api.status import PipelineStatus, SourceStatus
from shardpipe.cli.render.plan_table import plan_table
from shardpipe.cli.render.text import describe_source, new_table, numeric_columns, plain
from shardpipe.errors import InputError, UnavailableError


def status(
    name: Annotated[
        str | None,
        typer.Argument(
            metavar="NAME", help="An InferencePipeline in kubectl's cluster.", show_default=False
        ),
    ] = None,
    namespace: Annotated[
        str | None, typer.Option("--namespace", "-n", metavar="TEXT", help="By default, kubectl's.")
    ] = None,
    url: Annotated[
        str, typer.Option("--url", metavar="URL", help="Without NAME: the gateway's HTTP address.")
    ] = f"http://127.0.0.1:{HTTP_PORT}",
) -> None:
    """Show whether a pipeline is ready, and what each node holds. Exits 1 if it is not ready.

    \b
    Examples:
      shardpipe status
      shardpipe status minilm -n models
    """
    if namespace and not name:
        raise InputError("--namespace needs a pipeline's name: shardpipe status NAME -n NAMESPACE.")
    ready, report = _from_kubernetes(name, namespace) if name else _from_gateway(url)
    Console(highlight=False).print(report)
    if not ready:
        raise typer.Exit(1)


def _from_gateway(url: str) -> tuple[bool, RenderableType]:
    from shardpipe.protocol.client import InferenceClient

    with InferenceClient.from_environment(url) as client:
        name, ready = ", ".join(client.model_names()), client.ready()
        heading = plain(f"{name} is {'ready' if ready else 'not ready'} at {url}.")
        try:
            tables = plan_table(client.plan()), *_source_table(client.sources())
            return ready, Group(heading, "", *tables)
        except UnavailableError as error:
            return False, Group(heading, plain(str(error)))


def _from_kubernetes(name: str, namespace: str | None) -> tuple[bool, RenderableType]:
    resource = json.loads(_kubectl_get(name, namespace))
    try:
        state = msgspec.convert(resource.get("status"), PipelineStatus)
    except msgspec.ValidationError:
        return False, plain(f"{name} has no status yet. Is the operator running?")
    lines = [f"{name}: {state.phase} ({state.reason})", state.message]
    is_stale = state.observed_generation != resource["metadata"]["generation"]
    if is_stale:
        lines.append("This is about an earlier spec: the operator has not seen the latest edit.")
    lines += ["", f"Endpoint: {state.endpoint}"]
    lines.append(f"Workers: {state.workers}, gateways: {state.gateways}")
    if plan := state.plan:
        lines.append(f"Predicted: {plan.throughput}, {plan.latency} latency (plan {plan.id})")
    condition = state.condition("Ready")
    ready = condition is not None and condition.status == "True" and not is_stale
    text = plain("\n".join(lines))
    if not state.nodes:
        return ready, text
    return ready, Group(text, "", _node_table(state), *_source_table(state.sources))


def _source_table(sources: Sequence[SourceStatus]) -> list[RenderableType]:
    """Render a blank line and a table, or nothing if there are no sources."""
    names = Column("Source", no_wrap=True), Column("Node", no_wrap=True)
    counts = numeric_columns("Frames", "Dropped")
    table = new_table(*names, *counts, Column("State", overflow="fold"))
    for source in sources:
        cells = (source.name, source.node, str(source.frames), str(source.dropped))
        table.add_row(*map(plain, (*cells, describe_source(source))))
    return ["", table] if sources else []


def _node_table(state: PipelineStatus) -> Table:
    columns = (Column(heading, no_wrap=True) for heading in ("Node", "State", "Memory"))
    table = new_table(*columns, Column("Detail", overflow="fold"))
    for node in state.nodes:
        detail = node.message
        if node.last_exit and node.last_exit not in detail:
            detail += f"; when its worker last ended, it {node.last_exit}"
        table.add_row(*map(plain, (node.name, node.state, node.memory, detail)))
    return table


def _kubectl_get(name: str, namespace: str | None) -> str:
    scope = [f"--namespace={namespace}"] if namespace else []
    options = [*scope, "--output=json", "--request-timeout=20s"]
    try:
        process = subprocess.run(
            ["kubectl", "get", *options, f"{PLURAL}.{GROUP}/{name}"], capture_output=True, text=True
        )
    except FileNotFoundError as error:
        raise InputError("kubectl is not on the PATH. Install it, or give --url.") from error
    if process.returncode:
        reason = process.stderr.strip().rpartition("\n")[2]
        is_user_error = "NotFound" in reason or "resource type" in reason
        raise (InputError if is_user_error else UnavailableError)(f"kubectl: {reason}")
    return process.stdout
