"""A sequence that the Service spreads over its gateways, while the node of one is lost."""

import pytest

from shardpipe.api.flow import SequenceInfo
from shardpipe.protocol.client import InferenceClient
from tests.cluster.driver import wait_for
from tests.e2e.installation import POOL, manifest
from tests.support.windows import Clip, window_spec, write_encoder

pytestmark = pytest.mark.cluster


def test_windows_stay_right_on_either_gateway_and_when_one_is_lost(
    pipeline, installation, pool, cluster
):
    encoder = write_encoder(installation.folder)
    nodes = {"selector": POOL, "memory": "300Mi", "cpu": "500m", "max": 2}
    spec = {**window_spec(f"{installation.url}/{encoder.name}"), "nodes": nodes}
    cluster.apply(manifest(pipeline.name, spec), namespace=pipeline.namespace)
    pipeline.wait_until(phase="Ready", gateways="2/2")
    clip = Clip(encoder, 0)

    def play(addresses):
        for index in clip.more(12):
            with InferenceClient(addresses[index % len(addresses)]) as client:
                clip.check(
                    index, client.infer(pipeline.name, clip.frames[index], SequenceInfo("s"))
                )

    lost, survivor = pipeline.pods("gateway")
    assert lost["spec"]["nodeName"] != survivor["spec"]["nodeName"]
    gone, kept = (f"{pod['status']['podIP']}:8000" for pod in (lost, survivor))
    play([kept, gone])
    cluster.nodes[lost["spec"]["nodeName"]].kill()
    play([kept])
    (new,) = wait_for(lambda: set(pipeline.endpoints()) - {gone, kept}, "another gateway", 240)
    play([new, kept])
