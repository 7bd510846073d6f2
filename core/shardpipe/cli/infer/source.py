"""`shardpipe infer --source`: following the results of a source that the pipeline captures."""

import sys
import time
from typing import NoReturn

import msgspec

from shardpipe.api.source import SourceStatus
from shardpipe.cli.infer.results import OnResult
from shardpipe.cli.render.source_table import describe_source
from shardpipe.errors import UnavailableError
from shardpipe.protocol.client import InferenceClient
from shardpipe.protocol.results import decode_result

_RETRY_SECONDS = 0.5
_PATIENCE_SECONDS = 30.0
"""Long enough for a Service to stop sending to a gateway that was lost."""


def follow_source(client: InferenceClient, source: str, on_result: OnResult) -> NoReturn:
    """Subscribes again if its gateway goes. Raises UnavailableError if none comes back."""
    heard_at: float | None = None
    while True:
        try:
            for kind, data in client.events(source):
                heard_at = time.monotonic()
                if kind == "result":
                    on_result(*decode_result(data))
                elif kind == "status":
                    status = msgspec.json.decode(data, type=SourceStatus)
                    print(f"{source}: {describe_source(status)}", file=sys.stderr)
                elif kind == "missed":
                    print(f"Missed {int(data)} results by reading too slowly.", file=sys.stderr)
        except UnavailableError:
            if heard_at is None or time.monotonic() - heard_at > _PATIENCE_SECONDS:
                raise
        time.sleep(_RETRY_SECONDS)
