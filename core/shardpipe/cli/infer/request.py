"""`shardpipe infer INPUT...`: one request, and the stream that a pipeline with windows needs."""

import secrets
import sys

from shardpipe.api.plan import Plan
from shardpipe.api.sequence import SequenceInfo
from shardpipe.arrays import Arrays
from shardpipe.cli.infer.inputs import read_inputs, samples_for
from shardpipe.protocol.client import InferenceClient


def send_request(
    client: InferenceClient, name: str, plan: Plan, arguments: list[str], sequence_id: str | None
) -> Arrays:
    types = [tensor.type for tensor in plan.inputs]
    arrays = read_inputs(arguments, types) if arguments else samples_for(plan)
    if sequence_id:
        outputs = client.infer(name, arrays, SequenceInfo(sequence_id))
        if plan.flow.windows and not outputs:
            print("No outputs: a window waits for more of this stream.", file=sys.stderr)
        return outputs
    if not plan.flow.windows:
        return client.infer(name, arrays)
    count, stream = plan.flow.filling_requests, secrets.token_hex(16)
    print(
        f"Sending this {count} times, to fill the pipeline's windows. "
        "To make one stream of several commands, give --sequence-id.",
        file=sys.stderr,
    )
    for _ in range(count - 1):
        client.infer(name, arrays, SequenceInfo(stream))
    return client.infer(name, arrays, SequenceInfo(stream, is_end=True))
