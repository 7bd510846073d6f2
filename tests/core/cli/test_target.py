import re
import textwrap

import pytest

from shardpipe.cli.options import Overrides
from shardpipe.cli.target import load_target
from shardpipe.errors import InputError

PIPELINE = """\
apiVersion: shardpipe.dev/v1alpha1
kind: InferencePipeline
metadata: {name: tills}
spec:
  model: {uri: modèles/my net.onnx, shapes: {x: [1, 8]}}
  splits: [pipeline]
  nodes: {max: 2, memory: 300Mi}
"""
SECRET = "apiVersion: v1\nkind: Secret\nmetadata: {name: token}\n"


def load(tmp_path, content, name=None, **overrides):
    file = tmp_path / "pipeline.yaml"
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_target(str(file), Overrides(name=name, **overrides))


@pytest.mark.parametrize(
    "content",
    [
        PIPELINE,
        PIPELINE.encode("utf-8-sig"),
        PIPELINE.encode("utf-16"),
        PIPELINE.replace("\n", "\r\n"),
        f"---\n{SECRET}---\n{PIPELINE}---\n",
        PIPELINE + "  gateway:\n  objective:\n",
        "kind: List\nitems:\n-\n" + textwrap.indent(PIPELINE, "  "),
    ],
    ids=["plain", "mark", "utf-16", "crlf", "documents", "empty keys", "list"],
)
def test_paths_are_relative_to_the_file_however_it_was_saved(tmp_path, content):
    pipeline = load(tmp_path, content)
    assert pipeline.name == "tills"
    assert pipeline.spec.model.uri == str(tmp_path / "modèles" / "my net.onnx")


def test_options_override_the_file_and_leave_the_rest(tmp_path):
    spec = load(tmp_path, PIPELINE, nodes=5, splits="replicate", shapes=["mask=1,16"]).spec
    assert (spec.nodes.max, spec.nodes.memory, spec.splits) == (5, "300Mi", ("replicate",))
    assert spec.model.shapes == {"x": (1, 8), "mask": (1, 16)}


@pytest.mark.parametrize(
    ("target", "name"),
    [("dir/net.v2.onnx", "net.v2"), ("https://example.com/a/my%20net.onnx?key=1", "my net")],
)
def test_a_model_is_named_after_its_file(target, name):
    assert load_target(target).name == name


def test_one_of_several_pipelines_is_picked_by_name(tmp_path):
    both = f"{PIPELINE}---\n{PIPELINE.replace('tills', 'doors').replace('max: 2', 'max: 7')}"
    assert load(tmp_path, both, "doors").spec.nodes.max == 7
    with pytest.raises(InputError, match=r"--name\. Choose from: tills, doors"):
        load(tmp_path, both)


@pytest.mark.parametrize(
    ("content", "overrides", "message"),
    [
        (SECRET, {}, "no document with `kind: InferencePipeline`"),
        (PIPELINE.replace("v1alpha1", "v2"), {}, "apiVersion is shardpipe.dev/v2"),
        (PIPELINE + "  splits: []\n", {}, "line 8 is not valid YAML: 'splits' is given twice"),
        (PIPELINE.replace("  splits", "\tsplits"), {}, "line 6 is not valid YAML"),
        (PIPELINE.replace("splits: ", "splits:\xa0"), {}, "no-break spaces"),
        (f"```yaml\n{PIPELINE}```\n", {}, "Remove the ``` lines"),
        (PIPELINE.replace("Pipeline", "Pipline"), {}, "only 'InferencePipline'"),
        (f"{PIPELINE}---\n{PIPELINE}", {}, "two pipelines of one name"),
        (PIPELINE.replace("tills", "a/b"), {}, "'a/b' can't be part of a URL"),
        (PIPELINE + "  memory: 1Gi\n", {}, "unknown field 'memory'. It belongs under nodes."),
        (PIPELINE + "  gateway: 2\n", {}, "gateway: expected fields, as in {replicas: ...}"),
        (PIPELINE + "  outputs: " + "[" * 999, {}, "nested more than 64 deep"),
        (PIPELINE.encode("cp1252"), {}, "Save it as UTF-8"),
        (PIPELINE, {"objective": "latncy"}, "--objective: unknown value 'latncy'"),
        (PIPELINE, {"shapes": ["1,3"]}, "--shape '1,3' is not of the form"),
    ],
    ids=lambda value: value[-30:] if isinstance(value, str) else "",
)
def test_a_mistake_is_named(tmp_path, content, overrides, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(tmp_path, content, **overrides)


@pytest.mark.parametrize(
    ("target", "message"),
    [("", "empty"), ("http://[x/m.onnx", "not a URL"), ("~nobody-here/p.yaml", "No such file")],
)
def test_a_target_that_names_nothing_is_refused(target, message):
    with pytest.raises(InputError, match=message):
        load_target(target)
