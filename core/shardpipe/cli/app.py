"""Registers the commands with Typer."""

from collections.abc import Mapping
from typing import Annotated

import typer

from shardpipe.cli.bench.command import bench
from shardpipe.cli.infer.command import infer
from shardpipe.cli.plan.command import plan
from shardpipe.cli.run import run
from shardpipe.cli.status import status
from shardpipe.cli.verify.command import verify


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"shardpipe {version('shardpipe')}")
        raise typer.Exit


def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Serve ONNX models that are too large or too slow for one small machine.

    \b
    Examples:
      shardpipe run model.onnx --nodes 3
      shardpipe plan pipeline.yaml --cluster cluster.yaml
    """


def make_app(services: Mapping[str, str]) -> typer.Typer:
    """Build the app. `services` only appear in the help, since they parse their own arguments."""
    app = typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_root)
    for command in (run, plan, verify, infer, bench, status):
        app.command()(command)
    for name, summary in services.items():
        app.command(name, help=summary)(lambda: None)
    return app
