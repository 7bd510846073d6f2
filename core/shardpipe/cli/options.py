"""The arguments and options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated, Any

from typer import Argument, Option


class OutputFormat(StrEnum):
    TABLE = "table"
    JSON = "json"


GatewayUrl = Annotated[str, Option("--url", metavar="URL", help="The gateway's HTTP address.")]
Target = Annotated[
    str, Argument(metavar="TARGET", help="An ONNX file, a model URI or a pipeline file.")
]


@dataclass(frozen=True)
class Overrides:
    """The options of `run`, `plan` and `verify` that override what TARGET says."""

    nodes: Annotated[
        int | None,
        Option(min=1, metavar="N", help="How many workers. By default one per core, up to 4."),
    ] = None
    memory: Annotated[
        str | None,
        Option(
            metavar="SIZE",
            help="Each worker's memory budget, such as 300Mi. By default a share of what is free.",
        ),
    ] = None
    threads: Annotated[
        int | None,
        Option(min=1, metavar="N", help="Threads of each worker. By default a share of cores."),
    ] = None
    objective: Annotated[
        str | None, Option(metavar="WORD", help="throughput, the default, or latency.")
    ] = None
    max_latency: Annotated[
        str | None, Option(metavar="TIME", help="A throughput plan's latency limit, such as 900ms.")
    ] = None
    splits: Annotated[
        str | None, Option(metavar="A,B", help="Use these splits, even where that is slower.")
    ] = None
    shapes: Annotated[
        list[str] | None,
        Option("--shape", metavar="NAME=1,3,224,224", help="A typical input shape. Repeatable."),
    ] = None
    wire: Annotated[
        str | None,
        Option(metavar="WORD", help="exact, the default, or fp16: round what workers exchange."),
    ] = None
    name: Annotated[
        str | None,
        Option(
            metavar="TEXT",
            help="The pipeline's name. Picks one if the file has several. "
            "By default metadata.name, or the model file's name.",
        ),
    ] = None


def with_overrides(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer a command's second parameter, `overrides`, as one option for each field."""
    shared = inspect.signature(Overrides).parameters
    target, _, *others = inspect.signature(command).parameters.values()

    @functools.wraps(command)
    def wrapper(**values: Any) -> None:
        overrides = Overrides(**{name: values.pop(name) for name in shared})
        command(overrides=overrides, **values)

    vars(wrapper)["__signature__"] = inspect.Signature([target, *shared.values(), *others])
    return wrapper
