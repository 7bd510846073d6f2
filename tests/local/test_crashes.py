import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper

from shardpipe.errors import InputError
from tests.cluster.driver import wait_for
from tests.support.graphs import make_model
from tests.support.serving import serving


def counter(path):
    """Write a model that counts up to its input, so that a request can run for any time."""
    number = helper.make_tensor_type_proto(TensorProto.INT64, [1])
    count = helper.make_tensor_value_info("count", TensorProto.INT64, [])
    more, again = (
        helper.make_tensor_value_info(n, TensorProto.BOOL, []) for n in ("more", "again")
    )
    before, after = (helper.make_value_info(name, number) for name in ("before", "after"))
    steps = [
        helper.make_node("Identity", ["more"], ["again"]),
        helper.make_node("Add", ["before", "one"], ["after"]),
    ]
    body = helper.make_graph(steps, "body", [count, more, before], [again, after])
    loop = helper.make_node("Loop", ["x", "", "zero"], ["y"], body=body)
    weights = {"zero": np.int64([0]), "one": np.int64([1])}
    onnx.save(make_model([loop], {"x": number}, {"y": number}, weights), path)
    return path


def test_a_request_on_which_the_runtime_crashes_fails_alone_even_on_the_only_node(tmp_path):
    with ThreadPoolExecutor() as pool, serving(counter(tmp_path / "m.onnx"), "--nodes=1") as served:
        worker = served.children()["node-0"]
        for crash in (signal.SIGFPE, signal.SIGSEGV):
            busy_at = worker.cpu_times().user + 0.5
            culprit = pool.submit(served.infer, {"x": np.int64([2**60])})
            wait_for(lambda seconds=busy_at: worker.cpu_times().user > seconds, "it to run")
            others = [pool.submit(served.infer, {"x": np.int64([n])}) for n in range(3)]
            worker.send_signal(crash)
            with pytest.raises(InputError, match=f"crashed on this request with {crash.name}"):
                culprit.result()
            assert [other.result()["y"].item() for other in others] == [0, 1, 2]
        assert served.children()["node-0"] == worker
