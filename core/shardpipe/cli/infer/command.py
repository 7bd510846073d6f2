"""The options of `shardpipe infer`, and the choice among a request, a video and a source."""

import re
from pathlib import Path
from typing import Annotated

import typer

from shardpipe.cli.options import GatewayUrl, OutputFormat
from shardpipe.errors import InputError
from shardpipe.video.source import is_video, redact_uri


def infer(
    inputs: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="INPUT",
            help="FILE, NAME=FILE or NAME=JSON. A file is .npy, .npz, .json, or anything else for "
            "a BYTES input. With none, sample values are sent. Or one video: a file, "
            "/dev/videoN or rtsp://...",
            show_default=False,
        ),
    ] = None,
    url: GatewayUrl = "http://127.0.0.1:8000",
    name: Annotated[
        str | None,
        typer.Option(metavar="TEXT", help="The pipeline's name. By default the served one."),
    ] = None,
    output: Annotated[
        OutputFormat, typer.Option("--output", "-o", help="A summary, or every value.")
    ] = OutputFormat.TABLE,
    save: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also write the outputs to a .npz file or a folder."),
    ] = None,
    source: Annotated[
        str | None, typer.Option(metavar="NAME", help="Print the results of this source.")
    ] = None,
    sequence_id: Annotated[
        str | None, typer.Option(metavar="ID", help="Send the request as part of this sequence.")
    ] = None,
) -> None:
    """Send a request or a video to a running pipeline, and print the answers.

    If the gateway requires a token, set SHARDPIPE_TOKEN.

    \b
    Examples:
      shardpipe infer cat.jpg dog.jpg
      shardpipe infer 'ids=[[101, 7592, 102]]' mask=mask.npy --save answer.npz
      shardpipe infer clip.mp4
      shardpipe infer rtsp://camera/stream -o json
      shardpipe infer --source door
    """
    from shardpipe.cli.infer.http import follow_source, send_request
    from shardpipe.cli.infer.outputs import OutputWriter
    from shardpipe.protocol.client import InferenceClient

    video = _find_video(inputs or [])
    if source is not None and inputs:
        raise InputError("--source prints the results of the pipeline's own camera. Give no input.")
    if sequence_id is not None and (video or source is not None or not sequence_id):
        raise InputError("--sequence-id takes a name, and is for single requests, not for video.")
    writer = OutputWriter(as_json=output is OutputFormat.JSON, save=save)
    with InferenceClient.from_environment(url) as client:
        if source is not None:
            follow_source(client, source, writer.for_frames())
        plan, name = client.plan(), name or client.model_names()[0]
        if video:
            from shardpipe.cli.infer.video import send_video

            client.metadata(name)  # Fail here, since a refused WebSocket gives no reason.
            send_video(video, plan, *client.websocket_target(name), writer.for_frames())
        else:
            writer.write(send_request(client, name, plan, inputs or [], sequence_id))


def _find_video(inputs: list[str]) -> str | None:
    """Return the video among the inputs, if any. NAME=FILE is not one: it sends the raw bytes."""
    videos = [
        text
        for text in inputs
        if is_video(text) and not (re.match(r"[^/:]+=", text) and not Path(text).exists())
    ]
    if videos and len(inputs) > 1:
        raise InputError(f"{redact_uri(videos[0])} is a video, which has to be the only input.")
    return videos[0] if videos else None
