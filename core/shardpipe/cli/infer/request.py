"""`shardpipe infer INPUT...`: sends one request, repeated as a sequence if there are windows."""

import secrets
import sys

from shardpipe.api.plan import Plan
from shardpipe.api.sequence import SequenceInfo
from shardpipe.arrays import Arrays
from shardpipe.cli.inputs import request_for
from shardpipe.protocol.client import InferenceClient


def send_request(
    client: InferenceClient, name: str, plan: Plan, arguments: list[str], sequence_id: str | None
) -> Arrays:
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
