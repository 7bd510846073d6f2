"""The modes of `shardpipe infer` that use plain HTTP: one request, and `--source`."""

import secrets
import sys
import time
from typing import NoReturn

import msgspec

from shardpipe.api.flow import SequenceInfo
from shardpipe.api.plan import Plan
from shardpipe.api.status import SourceStatus
from shardpipe.arrays import Arrays
from shardpipe.cli.infer.outputs import OnResult
from shardpipe.cli.inputs import request_for
from shardpipe.cli.render.text import describe_source
from shardpipe.errors import UnavailableError
from shardpipe.protocol.client import InferenceClient
from shardpipe.protocol.frame_result import decode_result

_RETRY_SECONDS = 0.5
_GIVE_UP_SECONDS = 30.0  # Long enough for a Kubernetes Service to stop routing to a lost gateway.


def send_request(
    client: InferenceClient, name: str, plan: Plan, arguments: list[str], sequence_id: str | None
) -> Arrays:
    """Send one request. With windows and no `sequence_id`, repeat it until they are full."""
    arrays = request_for(plan, arguments)
    if sequence_id:
        outputs = client.infer(name, arrays, SequenceInfo(sequence_id))
        if plan.flow.windows and not outputs:
            print("No outputs: a window waits for more of this stream.", file=sys.stderr)
        return outputs
    if not plan.flow.windows:
        return client.infer(name, arrays)
    count, sequence_id = plan.flow.filling_requests, secrets.token_hex(16)
    print(
        f"Sending this {count} times, to fill the pipeline's windows. "
        "To make one stream of several commands, give --sequence-id.",
        file=sys.stderr,
    )
    for _ in range(count - 1):
        client.infer(name, arrays, SequenceInfo(sequence_id))
    return client.infer(name, arrays, SequenceInfo(sequence_id, is_end=True))


def follow_source(client: InferenceClient, source: str, on_result: OnResult) -> NoReturn:
    """Report a source's results, and resubscribe if the gateway is lost. Raises if none answers."""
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
