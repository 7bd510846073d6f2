"""The manual's YAML is valid, and its commands work as they are printed."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import pytest
import yaml

from shardpipe.api.spec import KIND, PipelineSpec
from shardpipe.cli.target import load_target
from shardpipe.ops.image.decoder import sample_jpeg
from shardpipe.spec.cluster_file import load_cluster
from shardpipe.spec.validation import parse_spec
from tests.cluster.linux import in_network
from tests.cluster.network import Network
from tests.docs.blocks import PAGES, ROOT, blocks_of, name_of
from tests.support.graphs import small_cnn
from tests.support.serving import serving

BLOCKS = [block for page in PAGES for block in blocks_of(page)]
NEEDS = r"(boards|kind|an idle machine)((,| or| and) (boards|kind|an idle machine))*"
COMMAND = r"(\$ |(\S*/)?(shardpipe|kubectl|helm|make|curl|python|pip) [-\w])"
PIPELINE = """\
apiVersion: shardpipe.dev/v1alpha1
kind: InferencePipeline
metadata: {name: resnet}
spec:
  steps:
    - {name: image, op: image, width: 32, height: 32}
    - {name: model, model: {uri: model.onnx}, inputs: {x: image.pixels}}
    - {name: labels, op: labels, names: [a, b, c, d, e, f, g, h, i, j], inputs: {scores: model.y}}
"""


def test_what_is_not_run_here_names_a_test_or_a_need():
    faults = []
    for block in BLOCKS:
        # Other frameworks are far too large to install for one page.
        is_export = block.place.startswith("docs/exporting.md")
        if block.needs and not is_export and not re.fullmatch(NEEDS, block.needs):
            faults.append(f"{block.place} may need only boards, kind or an idle machine")
        if not block.is_program and re.match(COMMAND, block.text):
            faults.append(f"{block.place} holds commands, so its language is sh or console")
        for file, _, name in (test.partition("::") for test in block.tests):
            source = (ROOT / file).read_text() if (ROOT / file).is_file() else ""
            if (f"def {name}(" if name else "def test_") not in source:
                faults.append(f"{block.place} names {file} {name}, which is no test")
    assert faults == []


def check_yaml(text, file):
    """Validate a resource, a cluster file, chart values, or some fields of a spec."""
    for document in yaml.safe_load_all(text):
        file.write_text(yaml.safe_dump(document))
        if "kind" in document:
            if document["kind"] == KIND:
                load_target(str(file))
        elif isinstance(document.get("nodes"), list):
            load_cluster(file, core_speed=1, base_bytes=0)
        elif "spec" in document or document.keys() & PipelineSpec.__struct_encode_fields__:
            fields = document.get("spec", document)
            parse_spec(fields if "steps" in fields else {"model": {"uri": "m.onnx"}} | fields)
        else:
            values = yaml.safe_load((ROOT / "charts/shardpipe/values.yaml").read_text())
            assert document.keys() <= values.keys(), "It is no spec, cluster file or chart values."


@pytest.mark.parametrize(
    "text",
    [
        *(pytest.param(b.text, id=b.place) for b in BLOCKS if b.language in ("yaml", "yml")),
        *(
            pytest.param(f.read_text(), id=name_of(f))
            for f in sorted(ROOT.glob("examples/*/*.yaml"))
        ),
    ],
)
def test_yaml_is_valid(text, tmp_path):
    check_yaml(text, tmp_path / "pipeline.yaml")


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    kept = {k: v for k, v in os.environ.items() if not re.search("(?i)_proxy$|^SHARDPIPE_", k)}
    return kept | {
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "SHARDPIPE_CACHE": str(tmp_path_factory.mktemp("cache")),
        "CURL_HOME": str(with_reader_files(tmp_path_factory.mktemp("home"))),
    }


def with_reader_files(folder):
    """Fill a folder with the files that the manual assumes its reader has."""
    small_cnn(folder / "model.onnx")
    (folder / "pipeline.yaml").write_text(PIPELINE)
    (folder / ".curlrc").write_text("fail-with-body\n")
    for name in ("cat.jpg", "dog.jpg"):
        (folder / name).write_bytes(sample_jpeg())
    shutil.copy(ROOT / "examples/clusters/mixed.yaml", folder / "cluster.yaml")
    shutil.copytree(ROOT / "examples", folder / "examples", ignore=shutil.ignore_patterns("build"))
    return folder


@pytest.fixture(scope="module")
def served_network(environment, tmp_path_factory):
    """A network with a running pipeline, for pages that call one without starting it."""
    target = with_reader_files(tmp_path_factory.mktemp("served")) / "pipeline.yaml"
    options = "--nodes=1", "--http-port=8000", "--grpc-port=8001"
    with closing(Network()) as network, ExitStack() as stack:
        with in_network(network.path):
            stack.enter_context(serving(target, *options, env=environment))
        yield network


@pytest.mark.needs("namespaces", "ip", "curl")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(b.is_run_here for b in blocks_of(page))], ids=name_of
)
def test_a_pages_commands_succeed_in_order(page, environment, tmp_path, request):
    """The commands run in an isolated network, where the usual ports are free."""
    commands = "".join(block.script for block in blocks_of(page) if block.is_run_here)
    script = Path(__file__).with_name("session.sh").read_text() + commands
    with ExitStack() as stack:
        if "shardpipe run" in commands:
            network = stack.enter_context(closing(Network()))
        else:
            network = request.getfixturevalue("served_network")
        with in_network(network.path):
            shell = subprocess.Popen(
                ["bash", "-c", script],
                cwd=with_reader_files(tmp_path),
                env=environment,
                stdin=subprocess.DEVNULL,
                process_group=0,
            )
        try:
            assert shell.wait() == 0
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGTERM)
