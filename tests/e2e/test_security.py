"""Tokens, keys and limits. Every namespace of these tests enforces `restricted` Pod Security."""

import asyncio
import base64
import threading
from contextlib import contextmanager, suppress
from functools import partial
from http import HTTPStatus
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import numpy as np
import onnx
import pytest
from onnx import helper

from shardpipe.control.gateway_client import GatewayClient
from shardpipe.errors import InputError, ShardpipeError, UnavailableError
from shardpipe_worker.transport.keys import CurveKeys
from shardpipe_worker.transport.peer import Dialer, Peer
from tests.cluster.driver import wait_for
from tests.e2e.installation import WIDTH, Model, secret
from tests.support.graphs import make_model

pytestmark = pytest.mark.cluster

SMALL = {"nodes": {"max": 1}, "gateway": {"replicas": 1}}


class PrivateFiles(SimpleHTTPRequestHandler):
    def send_head(self):
        if self.headers["Authorization"] == "Bearer open-sesame":
            return super().send_head()
        return self.send_error(HTTPStatus.UNAUTHORIZED)

    def log_message(self, *_):
        pass


@contextmanager
def private_server(installation):
    host = urlsplit(installation.url).hostname
    with ThreadingHTTPServer(
        (host, 0), partial(PrivateFiles, directory=installation.folder)
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://{host}:{server.server_port}"
        finally:
            server.shutdown()


async def is_answered(address, key):
    dialer = Dialer(CurveKeys(key))
    peer = Peer(dialer, address)
    try:
        return await peer.wait_until_up()
    finally:
        peer.close()


def test_a_private_model_and_a_private_gateway_take_their_tokens_from_secrets(
    installation, pipeline, cluster
):
    model = installation.model()
    with private_server(installation) as url:
        source = {"uri": f"{url}/{model.path.name}", "tokenSecret": {"name": "hub"}}
        gateway = {"replicas": 1, "tokenSecret": {"name": "clients"}}
        pipeline.apply(source, nodes={"max": 1}, gateway=gateway)
        assert "'hub'" in pipeline.wait_until(reason="MissingReference")["message"]

        cluster.apply(secret("hub", "stale"), secret("clients", "hi"), namespace=pipeline.namespace)
        assert "401" in pipeline.wait_until(reason="BadModel")["message"]

        cluster.apply(secret("hub", "open-sesame"), namespace=pipeline.namespace)
        pipeline.wait_ready()
    pipeline.assert_serves(model, token="hi")
    for token in (None, "ho"):
        with pytest.raises(InputError, match="token"):
            pipeline.assert_serves(model, token=token)


def test_only_the_pipelines_key_is_accepted_and_no_pod_has_an_api_token(
    installation, pipeline, cluster
):
    pipeline.apply(installation.model(), **SMALL)
    pipeline.wait_ready()
    [worker], [gateway] = pipeline.pods("worker"), pipeline.pods("gateway")
    stored = cluster.get("secret", f"{pipeline.name}-key", pipeline.namespace)
    key = base64.b64decode(stored["data"]["key"]).decode()

    address = f"tcp://{worker['status']['podIP']}:7000"
    wait_for(lambda: asyncio.run(is_answered(address, key)), "an answer to the right key")
    assert not asyncio.run(is_answered(address, "another pipeline's key"))

    control = f"{gateway['status']['podIP']}:8002"
    assert GatewayClient(control, key).state().ready
    with pytest.raises(UnavailableError, match="refused"):
        GatewayClient(control, "another pipeline's key").state()

    for pod in (worker, gateway):
        assert not any("projected" in volume for volume in pod["spec"]["volumes"])
    assert len(cluster.items("networkpolicies", pipeline.selector, pipeline.namespace)) == 2


def counting_model(installation):
    """A model that counts to its largest input, so the gateway can't predict its memory use."""
    nodes = [
        helper.make_node("ReduceMax", ["x"], ["largest"], keepdims=0),
        helper.make_node("Cast", ["largest"], ["count"], to=onnx.TensorProto.INT64),
        helper.make_node("Range", ["first", "count", "step"], ["numbers"]),
        helper.make_node("ReduceMax", ["numbers"], ["last"], keepdims=0),
        helper.make_node("Cast", ["last"], ["offset"], to=onnx.TensorProto.FLOAT),
        helper.make_node("Add", ["x", "offset"], ["y"]),
    ]
    rows, path = ["batch", WIDTH], installation.folder / "counting.onnx"
    onnx.save(make_model(nodes, {"x": rows}, {"y": rows}, {"first": -10, "step": 1}), path)
    return Model(path, f"{installation.url}/{path.name}")


def test_a_worker_past_its_memory_limit_is_named_with_the_cause(installation, pipeline):
    model = counting_model(installation)
    pipeline.apply(model, **SMALL)
    pipeline.wait_ready()
    rows = {"x": np.full((1, WIDTH), 1.25e8, np.float32)}  # These numbers take 1 GB.
    with pipeline.client() as client, suppress(ShardpipeError):
        client.infer(pipeline.name, rows)
    pipeline.wait_event("WorkerEnded", "killed for memory (OOMKilled) at 300 MiB")
    pipeline.wait_until(
        lambda status: any("memory" in node.get("lastExit", "") for node in status["nodes"]),
        phase="Ready",
    )
    pipeline.assert_serves(model)
