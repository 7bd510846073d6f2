"""`shardpipe infer --source`: prints the results of a source that the pipeline captures."""

import sys
import time
from typing import NoReturn

import msgspec

from shardpipe.api.source import SourceStatus
from shardpipe.cli.infer.outputs import OnResult
from shardpipe.cli.render.source_table import describe_source
from shardpipe.errors import UnavailableError
from shardpipe.protocol.client import InferenceClient
from shardpipe.protocol.frame_result import decode_result

_RETRY_SECONDS = 0.5
_GIVE_UP_SECONDS = 30.0
"""Long enough for a Kubernetes Service to stop routing to a lost gateway."""


def follow_source(client: InferenceClient, source: str, on_result: OnResult) -> NoReturn:
    """Follow a source, resubscribing after a gateway's loss. Raises UnavailableError in the end."""
    last_event_at: float | None = None
    while True:
        try:
            for kind, data in client.events(source):
                last_event_at = time.monotonic()
                if kind == "result":
                    on_result(*decode_result(data))
                elif kind == "status":
                    status = msgspec.json.decode(data, type=SourceStatus)
                    print(f"{source}: {describe_source(status)}", file=sys.stderr)
                elif kind == "missed":
                    print(f"Missed {int(data)} results by reading too slowly.", file=sys.stderr)
        except UnavailableError:
            if last_event_at is None or time.monotonic() - last_event_at > _GIVE_UP_SECONDS:
                raise
        time.sleep(_RETRY_SECONDS)
