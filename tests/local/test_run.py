import json
import signal
import socket
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnx
import psutil
import pytest
import tritonclient.grpc
import tritonclient.http
from onnx import helper

from shardpipe.errors import InputError
from tests.cluster.driver import wait_for
from tests.support.graphs import make_model, run_whole
from tests.support.serving import launched, serving, shardpipe
from tests.support.shards import assert_close


@pytest.fixture(scope="module")
def served(small_model):
    with serving(small_model, "--nodes=3", "--splits=pipeline") as running:
        yield running


def test_the_plan_is_printed_and_served(served):
    with urllib.request.urlopen(f"http://{served.http}/plan") as reply:
        plan = json.load(reply)
    assert plan["splits"] == ["pipeline"]
    assert sorted(node["name"] for node in plan["nodes"]) == ["node-0", "node-1", "node-2"]
    assert all(node["shards"] and node["memoryBytes"] > 0 for node in plan["nodes"])
    assert plan["predicted"]["throughput"] > 0
    assert plan["predicted"]["latencySeconds"] > 0
    assert "node-2" in served.stdout
    assert "Profiling" not in served.stdout


@pytest.mark.parametrize("protocol", ["http", "grpc"])
@pytest.mark.parametrize("rows", [0, 1, 40_000])
def test_tritonclient_gets_the_whole_models_answer(served, small_model, protocol, rows):
    library = getattr(tritonclient, protocol)
    x = np.random.default_rng(rows).standard_normal((rows, 256), np.float32)
    tensor = library.InferInput("x", x.shape, "FP32").set_data_from_numpy(x)
    with library.InferenceServerClient(getattr(served, protocol)) as client:
        assert client.is_model_ready("small")
        answer = client.infer("small", [tensor]).as_numpy("y")
    assert_close({"y": answer}, run_whole(small_model, {"x": x}))


def test_concurrent_clients_each_get_their_own_answer(served, small_model, small_requests):
    with served.traffic(small_model, small_requests, clients=16) as traffic:
        traffic.wait_for_responses()
    assert "Lost" not in served.stderr


def test_only_loopback_is_listened_on(served):
    connections = (c for child in served.children().values() for c in child.net_connections())
    hosts = {c.laddr.ip.removeprefix("::ffff:") for c in connections if c.status == "LISTEN"}
    assert hosts == {"127.0.0.1"}


def test_infer_prints_the_answer(served, small_model, tmp_path):
    x = np.ones((1, 256), np.float32)
    np.save(tmp_path / "x.npy", x)
    done = shardpipe("infer", "x.npy", "--url", served.http, "--save", "y.npz", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert_close(dict(np.load(tmp_path / "y.npz")), run_whole(small_model, {"x": x}))


def test_replicas_of_stages_meet_again(small_model, small_requests):
    with serving(small_model, "--nodes=4", "--splits=pipeline,replicate") as running:
        stages = running.client.plan().stages
        assert len(stages) > 1
        assert max(len(stage.replicas) for stage in stages) > 1
        with running.traffic(small_model, small_requests, clients=8) as traffic:
            traffic.wait_for_responses()


def test_a_request_that_fails_in_a_shard_harms_no_other(tmp_path):
    nodes = [
        helper.make_node("Neg", ["x"], ["negated"]),
        helper.make_node("Abs", ["negated"], ["size"]),
        helper.make_node("Cast", ["size"], ["row"], to=onnx.TensorProto.INT64),
        helper.make_node("Gather", ["table", "row"], ["found"]),
        helper.make_node("Add", ["found", "x"], ["y"]),
    ]
    table = np.arange(100, dtype=np.float32) ** 2
    onnx.save(make_model(nodes, {"x": [1]}, {"y": [1]}, {"table": table}), tmp_path / "m.onnx")

    with serving(tmp_path / "m.onnx", "--nodes=3", "--splits=pipeline") as running:

        def ask(row):
            try:
                return running.infer({"x": np.array([row], np.float32)})["y"].item()
            except InputError as error:
                return str(error)

        rows = [3, 500, 7, 900] * 25
        with ThreadPoolExecutor(8) as pool:
            answers = list(pool.map(ask, rows))
    assert answers[0::2] == [12, 56] * 25
    assert all("out of data bounds" in answer for answer in answers[1::2])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_the_children_end_with_the_launcher(small_model, number):
    with serving(small_model, "--nodes=2") as running:
        children = list(running.children().values())
        assert len(children) == 3
        running.process.send_signal(number)
        assert running.process.wait() == (-number if number == signal.SIGKILL else 0)
        wait_for(lambda: not any(map(_is_alive, children)), "the children to end")
        assert "Traceback" not in running.stderr


def _is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_busy_port_is_named(small_model):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        with launched(small_model, "--nodes=1", f"--http-port={port}") as running:
            assert running.process.wait() == 2
            assert f"127.0.0.1:{port}: Address already in use" in running.stderr
            assert "Traceback" not in running.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.onnx"], "missing.onnx"),
        (["page.onnx"], "HTML"),
        (["MODEL", "--shape", "z=1,256"], "'z'"),
        (["MODEL", "--memory", "300"], "--memory"),
        (["MODEL", "--splits", "pipelin"], "Did you mean 'pipeline'?"),
    ],
)
def test_bad_input_exits_with_2_and_its_cause(small_model, tmp_path, arguments, message):
    (tmp_path / "page.onnx").write_text("<!DOCTYPE html><html>Sign in</html>")
    arguments = [small_model if word == "MODEL" else word for word in arguments]
    done = shardpipe("run", *arguments, "--nodes=1", "--http-port=0", "--grpc-port=0", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert "Traceback" not in done.stderr
