"""A camera on one node of a cluster, and its results through two gateways."""

import os
import re
import signal
from urllib.parse import urlsplit

import pytest
import urllib3

from shardpipe.api.control import HTTP_PORT
from shardpipe.protocol.client import InferenceClient
from tests.cluster.driver import wait_for
from tests.e2e.installation import secret
from tests.support.camera import rtsp_camera
from tests.support.watching import Subscriber, assert_results_consistent, video_spec

pytestmark = [pytest.mark.cluster, pytest.mark.local_cluster]


def test_a_source_outlasts_a_role_swap_and_the_gateway_that_takes_its_frames(
    pipeline, installation, pool, cluster
):
    spec = video_spec(installation.folder)
    for model in (step["model"] for step in spec["steps"] if "model" in step):
        model["uri"] = f"{installation.url}/{model['uri']}"
    node = pool[-1].name
    with rtsp_camera(
        rate=10, login="me:s3cret", host=urlsplit(installation.url).hostname
    ) as camera:
        cluster.apply(secret("camera", "s3cret"), namespace=pipeline.namespace)
        source = {"name": "door", "node": node, "uri": f"rtsp://me@{camera.address}/stream"}
        sources = [source | {"passwordSecret": {"name": "camera"}}]
        pipeline.apply(None, {"max": 2}, splits=["replicate"], sources=sources, **spec)
        pipeline.wait_until(phase="Ready", gateways="2/2")
        assert node in pipeline.workers()
        clients = {
            pod["metadata"]["name"]: InferenceClient(f"{pod['status']['podIP']}:{HTTP_PORT}")
            for pod in pipeline.pods("gateway")
        }
        subscribers = {name: Subscriber(client, "door") for name, client in clients.items()}
        for subscriber in subscribers.values():
            subscriber.more()

        camera.is_moving = True
        pipeline.wait_until(lambda status: status["sources"][0]["recorder"], phase="Ready")
        wait_for(lambda: all(len(c.plan().nodes) == 1 for c in clients.values()), "both to swap")

        holder = max(pipeline.pods("gateway"), key=frames_taken)["metadata"]["name"]
        os.kill(cluster.pid(holder, pipeline.namespace), signal.SIGKILL)
        assert_results_consistent(subscribers.pop(holder).results, installation.folder)
        [survivor] = subscribers.values()
        assert_results_consistent(survivor.more(20), installation.folder)

        camera.is_on = False
        pipeline.wait_event("SourceFailing", "door")


def frames_taken(gateway):
    metrics = urllib3.request("GET", f"http://{gateway['status']['podIP']}:{HTTP_PORT}/metrics")
    found = re.search(rb'requests_total{outcome="ok",protocol="source"} (\S+)', metrics.data)
    return float(found[1]) if found else 0
