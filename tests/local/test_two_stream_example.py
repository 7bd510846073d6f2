"""examples/two-stream, with narrower layers, against its plain single-process version."""

import subprocess
import sys

import pytest

from tests.support.serving import serving
from tests.support.two_stream import EXAMPLE, SMALL, two_stream_example


@pytest.fixture(scope="module")
def example():
    return two_stream_example(*SMALL)


@pytest.fixture(scope="module")
def served(example):
    with serving(example / "pipeline.yaml", "--nodes=3", "--splits=pipeline") as running:
        yield running


def check(served, build, *options):
    command = [sys.executable, EXAMPLE / "check.py", "--grpc", served.grpc, "--build", build]
    return subprocess.run([*command, *options], capture_output=True, text=True, timeout=300)


def test_every_result_of_the_clip_is_that_of_the_plain_version(served, example):
    done = check(served, example / "build")
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.startswith("132 frames, 108 results")


def test_the_check_fails_for_other_weights(served):
    other = two_stream_example("--filters=4", SMALL[1])
    done = check(served, other / "build", "--frames=26")
    assert (done.returncode, done.stdout[:20]) == (1, "26 frames, 2 results")
