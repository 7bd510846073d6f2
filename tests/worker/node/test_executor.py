import asyncio
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace
from onnx import helper

from shardpipe.api.plan import BatchPolicy
from shardpipe.runtime.session import Session
from shardpipe_worker.node.crash_handler import CrashHandler
from shardpipe_worker.node.downstream import DownstreamPeers
from shardpipe_worker.node.executor import Executor
from shardpipe_worker.node.shard_runner import ShardRunner
from shardpipe_worker.transport.messages import Rejection, RequestContext, Tensors
from shardpipe_worker.transport.tensors import decode_tensors, encode_tensors
from tests.support.graphs import make_model
from tests.support.plans import deployment_of, plan_of, shard, stage

TABLE = np.arange(100, dtype=np.float32) / 2


class Lookup(Session):
    """A model that rejects an index beyond its table, and records the rows of each run."""

    def __init__(self):
        indices = helper.make_tensor_type_proto(helper.TensorProto.INT64, ["n", "m"])
        node = helper.make_node("Gather", ["table", ".x"], ["y"])
        model = make_model([node], {".x": indices}, {"y": ["n", "m"]}, {"table": TABLE})
        super().__init__(model.SerializeToString(), 1, packed=False)
        self.runs = []

    def _run(self, inputs, request):
        self.runs.append(len(inputs[".x"]))
        return super()._run(inputs, request)


def serve(requests, *, least=2, damage=bytes):
    """Queue all requests at once. Returns each one's output or rejection, and each run's rows."""
    plan = plan_of(stage([shard("lookup", [".x"], ["y"])], "a"))
    batch = BatchPolicy(
        "lookup", least, 4, input_bytes=80, memory_bytes=0, once_factor=1, each_factor=0
    )
    deployment = deployment_of(replace(plan, nodes=(replace(plan.nodes[0], batch=batch),)))
    runner, downstream = ShardRunner({deployment.id: deployment}), DownstreamPeers("a", None, None)
    program = runner.programs["lookup"] = Lookup()
    downstream.connect(deployment)

    async def run():
        answers = [asyncio.Future() for _ in requests]

        def send(_, message, frames=()):
            if isinstance(message, Tensors):
                answers[message.context.attempt].set_result(decode_tensors(message, frames)["y"])
            elif isinstance(message, Rejection):
                answers[message.attempt].set_result(message)

        executor = Executor("a", runner, SimpleNamespace(send=send), downstream, CrashHandler())
        for attempt, request in enumerate(requests):
            context = RequestContext("gateway", attempt, deployment.id, (0,))
            message, (frame,) = encode_tensors(
                context, {".x": np.array(request)}, min_zero_share=0.5
            )
            executor.receive(message, [memoryview(damage(frame))])
        return await asyncio.wait_for(asyncio.gather(*answers), 60)

    return asyncio.run(run()), program.runs


@pytest.mark.parametrize(
    ("requests", "least", "runs"),
    [
        ([[[n]] for n in range(6)], 2, [4, 2]),
        ([[[n]] for n in range(6)], 3, [4, 1, 1]),
        ([[[1]], [[2, 3]], [[4], [5]], [[6, 7]]], 2, [3, 2]),
        ([[[1]], [[2]] * 10, [[3]]], 2, [2, 10]),
        ([[[1]]], 2, [1]),
    ],
    ids=["up to the most", "from the least", "equal shapes", "within the memory", "alone"],
)
def test_waiting_requests_run_as_a_batch(requests, least, runs):
    answers, actual_runs = serve(requests, least=least)
    assert actual_runs == runs
    for request, answer in zip(requests, answers, strict=True):
        np.testing.assert_array_equal(answer, TABLE[np.array(request)], strict=True)


def test_a_bad_request_harms_no_other_of_its_batch():
    (first, bad, last), runs = serve([[[2]], [[500]], [[4]]])
    assert (first, bad.failure.kind, last) == (1, "input", 2)
    assert runs == [3, 1, 1, 1]


@pytest.mark.parametrize("columns", [10_000, 200_000], ids=["on the loop", "off the loop"])
def test_a_masked_tensor_is_decoded_and_a_malformed_one_rejected(columns):
    request = np.eye(1, columns, dtype=np.int64)
    np.testing.assert_array_equal(serve([request])[0][0], TABLE[request])
    (rejection,), runs = serve([request], damage=lambda frame: frame[8:])
    assert "is not a masked" in rejection.failure.message
    assert not runs
