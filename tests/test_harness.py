"""The suite's own machinery: skips, inherited signals, and the traffic generator's checks."""

import os
import subprocess
import sys

import numpy as np
import pytest

from tests.support.graphs import mlp, run_whole
from tests.support.needs import CHECKOUT
from tests.support.traffic import Traffic

INPUTS = {"x": np.ones((1, 4), np.float32)}


def run_pytest(folder, source, *prefix, **environment):
    """Run a test file under this suite's conftest.py, and return what pytest prints."""
    (folder / "test_sample.py").write_text(source)
    options = ("-p", "tests.conftest", "-p", "no:cacheprovider", "-c", CHECKOUT / "pyproject.toml")
    command = [*prefix, sys.executable, "-m", "pytest", *options, folder]
    env = os.environ | {"CI": ""} | environment
    return subprocess.run(command, cwd=CHECKOUT, env=env, capture_output=True, text=True).stdout


@pytest.mark.parametrize(("ci", "outcome"), [("", "skipped"), ("true", "errors")])
def test_a_missing_need_is_a_skip_with_advice_but_fails_in_ci(tmp_path, ci, outcome):
    source = """
import pytest

@pytest.mark.needs("nft")
def test_program(): pass

@pytest.fixture
def model(): raise OSError("Temporary failure in name resolution")

@pytest.mark.download
def test_offline(model): pass
"""
    printed = run_pytest(tmp_path, source, PATH=str(tmp_path), CI=ci)
    assert f"2 {outcome}" in printed
    assert "Needs `nft` (apt install nftables)." in printed
    assert "Needs Hugging Face and PyPI" in printed


def test_children_get_ctrl_c_even_if_the_suite_inherits_it_as_ignored(tmp_path):
    source = """
import signal, subprocess

def test_child():
    assert subprocess.call(["sh", "-c", "kill -INT $$"]) == -signal.SIGINT
"""
    assert "1 passed" in run_pytest(tmp_path, source, "sh", "-c", 'trap "" INT; exec "$@"', "sh")


def test_traffic_tells_which_model_answered(tmp_path):
    old, new = (mlp(tmp_path / f"{seed}.onnx", [4, 4], seed) for seed in range(2))
    outputs = run_whole(new, INPUTS)
    with Traffic(lambda _: outputs, [old, new], [INPUTS]) as traffic:
        assert traffic.wait_for_responses() == {new}


@pytest.mark.parametrize("infer", [lambda inputs: {"y": inputs["x"]}, lambda _: 1 / 0])
def test_traffic_fails_on_a_wrong_response_or_any_error(tmp_path, infer):
    model = mlp(tmp_path / "model.onnx", [4, 4])
    with pytest.raises(AssertionError), Traffic(infer, [model], [INPUTS]):
        pass
