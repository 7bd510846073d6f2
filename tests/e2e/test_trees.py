"""A pipeline with branches under the operator."""

from functools import partial

import pytest

from tests.e2e.installation import POOL, manifest
from tests.support.fork import assert_follows_nightfall, write_fork

pytestmark = pytest.mark.cluster


def test_the_operator_plans_again_when_branch_rates_shift(pipeline, installation, cluster):
    nodes = {"selector": POOL, "memory": "300Mi", "cpu": "500m", "max": 3}
    spec = write_fork(installation.folder, installation.url) | {"nodes": nodes}
    cluster.apply(manifest(pipeline.name, spec), namespace=pipeline.namespace)
    pipeline.wait_until(phase="Ready", gateways="2/2")
    before = pipeline.processes()
    with pipeline.client() as client:
        assert_follows_nightfall(
            installation.folder, partial(client.infer, pipeline.name), client.plan
        )
    assert pipeline.processes() == before
