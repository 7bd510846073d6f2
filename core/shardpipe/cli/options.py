"""The argument and options that `run`, `plan` and `verify` share."""

from typing import Annotated

import typer

Target = Annotated[
    str, typer.Argument(metavar="TARGET", help="An ONNX file, a model URI or a pipeline file.")
]
Name = Annotated[
    str | None,
    typer.Option(
        metavar="TEXT",
        help="The pipeline's name. Picks one if the file has several. "
        "By default metadata.name, or the model file's name.",
    ),
]
Nodes = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="How many workers. By default one a core, up to 4."),
]
Memory = Annotated[
    str | None,
    typer.Option(
        metavar="SIZE",
        help="Each worker's whole budget, such as 300Mi. By default a share of what is free.",
    ),
]
Threads = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="Threads of each worker. By default a share of cores."),
]
Objective = Annotated[
    str | None, typer.Option(metavar="WORD", help="throughput, the default, or latency.")
]
MaxLatency = Annotated[
    str | None, typer.Option(metavar="TIME", help="A bound on a throughput plan, such as 900ms.")
]
Splits = Annotated[
    str | None,
    typer.Option(metavar="A,B", help="Use these splits, even where that is slower."),
]
Wire = Annotated[
    str | None,
    typer.Option(metavar="WORD", help="exact, the default, or fp16: round what workers exchange."),
]
Shapes = Annotated[
    list[str] | None,
    typer.Option(
        "--shape", metavar="NAME=1,3,224,224", help="A dynamic input's typical size. Repeatable."
    ),
]
