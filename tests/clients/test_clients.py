"""KServe's Python client and Triton's perf_analyzer, as their makers ship them."""

import csv
import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.cluster.cache import cached
from tests.install.commands import CHECKOUT, output_of
from tests.support.graphs import mlp, run_whole
from tests.support.serving import serving
from tests.support.shards import assert_close

pytestmark = pytest.mark.download

LOCK = CHECKOUT / "requirements/clients.lock"
X = np.random.default_rng(0).standard_normal((2, 16), np.float32)
PROTOCOLS = ("http", "grpc")


@pytest.fixture(scope="module")
def clients():
    """A folder of packages, with their programs in bin/."""

    def install(folder):
        pip = (sys.executable, "-m", "pip", "install", "--no-deps", "--no-compile")
        output_of(*pip, "--require-hashes", "--requirement", LOCK, "--target", folder)

    return cached("clients", LOCK.read_bytes() + repr(sys.version_info[:2]).encode(), install)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return mlp(tmp_path_factory.mktemp("models") / "mlp.onnx", [16] * 4)


@pytest.fixture(scope="module")
def served(model, tmp_path_factory):
    environment = os.environ | {"SHARDPIPE_CACHE": str(tmp_path_factory.mktemp("cache"))}
    environment.pop("SHARDPIPE_TOKEN", None)
    with serving(model, "--nodes=2", "--splits=pipeline", env=environment) as running:
        yield running


@pytest.fixture(scope="module")
def kserve(clients, served):
    """What KServe's client reports. With -S, it sees none of this environment's packages."""
    python = ("env", f"PYTHONPATH={clients}", sys.executable, "-S")
    script = Path(__file__).with_name("kserve_user.py")
    printed = output_of(*python, script, served.http, served.grpc, served.name, str(X.tolist()))
    return json.loads(printed.splitlines()[-1])


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_kserve_finds_the_server_and_the_model_ready(kserve, protocol):
    assert kserve[protocol]["health"] == [True] * 3


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("form", ["listed", "binary"])
def test_kserve_gets_the_whole_models_answer(kserve, model, protocol, form):
    reply = kserve[protocol][form]
    assert reply.get("id") == "order-7", reply
    outputs = {name: np.float32(values) for name, values in reply["outputs"].items()}
    assert_close(outputs, run_whole(model, {"x": X}))


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_kserve_shows_why_a_request_was_refused(kserve, protocol):
    assert "'z'" in kserve[protocol]["misnamed"]["error"]


@pytest.mark.needs("linux", "libb64")
@pytest.mark.parametrize(
    "options",
    ["-i http", "-i http --input-tensor-format json", "-i grpc", "-i grpc --async --streaming"],
)
def test_perf_analyzer_measures_a_pipeline(clients, served, options, tmp_path):
    address = served.http if "http" in options else served.grpc
    libraries = f"LD_LIBRARY_PATH={clients / 'nvidia/cuda_runtime/lib'}"
    command = ("env", libraries, clients / "bin/perf_analyzer", "-m", served.name, "-u", address)
    load = ("--shape", "x:1,16", "--concurrency-range", "2", "--request-count", "20")
    printed = output_of(*command, *options.split(), *load, "-f", tmp_path / "figures.csv")
    assert "Request count: 20" in printed
    (row,) = csv.DictReader((tmp_path / "figures.csv").read_text().splitlines())
    assert float(row["Inferences/Second"]) > 0
