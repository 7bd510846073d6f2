"""`shardpipe infer`: one request to a running pipeline."""

import os
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from shardpipe.api.control import CLIENT_TOKEN_VARIABLE
from shardpipe.errors import InputError


class AnswerFormat(StrEnum):
    TABLE = "table"
    JSON = "json"


def infer(
    inputs: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[INPUT]...",
            help="FILE, NAME=FILE or NAME=JSON. A file is .npy, .npz, .json, or anything else for "
            "a BYTES input. With none, sample values are sent.",
            show_default=False,
        ),
    ] = None,
    url: Annotated[str, typer.Option(help="The gateway's HTTP address.")] = "http://127.0.0.1:8000",
    name: Annotated[
        str | None, typer.Option(help="The pipeline's name, if not the one that is served there.")
    ] = None,
    output: Annotated[
        AnswerFormat, typer.Option("--output", "-o", help="A summary, or every value.")
    ] = AnswerFormat.TABLE,
    save: Annotated[
        Path | None, typer.Option(help="Also write the outputs to a .npz file or a folder.")
    ] = None,
) -> None:
    """Send one request to a running pipeline and print the answer.

    If the gateway demands a token, set SHARDPIPE_TOKEN.

    \b
    Examples:
      shardpipe infer cat.jpg dog.jpg
      shardpipe infer 'ids=[[101, 7592, 102]]' mask=mask.npy --save answer.npz
    """
    from shardpipe.cli.infer_inputs import read_inputs, samples_for
    from shardpipe.cli.infer_outputs import print_json, print_tables, save_outputs
    from shardpipe.protocol.client import InferenceClient

    with InferenceClient(url, os.environ.get(CLIENT_TOKEN_VARIABLE)) as client:
        plan = client.plan()
        types = [tensor.type for tensor in plan.inputs]
        arrays = read_inputs(inputs, types) if inputs else samples_for(plan)
        outputs = client.infer(name or client.model_names()[0], arrays)
    if save:
        try:
            save_outputs(outputs, save)
        except OSError as error:
            raise InputError(f"Can't save to {save}: {error.strerror}.") from error
    if output is AnswerFormat.JSON:
        print_json(outputs)
    else:
        print_tables(outputs)
