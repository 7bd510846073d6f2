import re
import subprocess
import sys
from pathlib import Path

import pytest

from shardpipe.api.spec import Model, PipelineSpec, Step
from shardpipe.errors import InputError
from shardpipe.models.sources import PVC_ROOT, claims, is_local, parse_source, token_variable


@pytest.mark.parametrize(
    ("uri", "path"),
    [
        ("hf://org/repo/onnx/model.onnx", "org/repo/resolve/main/onnx/model.onnx"),
        ("hf://org/repo@v1.0/a b.onnx", "org/repo/resolve/v1.0/a%20b.onnx"),
        ("hf://org/repo@refs/pr/3/m.onnx", "org/repo/resolve/refs%2Fpr%2F3/m.onnx"),
        ("hf://org/repo@a%2Fb/m.onnx", "org/repo/resolve/a%2Fb/m.onnx"),
    ],
)
def test_a_hub_uri_resolves_at_the_endpoint(monkeypatch, uri, path):
    monkeypatch.delenv("HF_ENDPOINT", raising=False)
    assert parse_source(uri).url == f"https://huggingface.co/{path}"
    monkeypatch.setenv("HF_ENDPOINT", "http://mirror.example/hub/")
    assert parse_source(uri).url == f"http://mirror.example/hub/{path}"


@pytest.mark.parametrize(
    ("uri", "path"),
    [
        ("a%20b.onnx", Path("a%20b.onnx").absolute()),
        ("~/m.onnx", Path.home() / "m.onnx"),
        ("file:///my%20mod%C3%A8le.onnx", Path("/my modèle.onnx")),
        ("pvc://models/v1/m.onnx", PVC_ROOT / "models/v1/m.onnx"),
        ("pvc://models//v1/m.onnx", PVC_ROOT / "models/v1/m.onnx"),
    ],
)
def test_a_file_uri_names_its_path(uri, path):
    assert parse_source(uri).path == path


@pytest.mark.parametrize(
    ("uri", "cause"),
    [
        ("s3://bucket/m.onnx", "unknown scheme s3://"),
        ("hf://org/repo", "hf://owner/repo/file"),
        ("hf://org/repo/../other/m.onnx", "hf://owner/repo/file"),
        ("pvc://claim", "pvc://claim/file"),
        ("pvc://../m.onnx", "pvc://claim/file"),
        ("pvc://claim/../other/m.onnx", "leads out of the claim"),
        ("file://models/m.onnx", "file:///absolute/path"),
        ("https:///m.onnx", "not a URL"),
        ("https://example.com:port/m.onnx", "not a URL"),
        ("m\0.onnx", "control character"),
        ("caf\udce9.onnx", "not UTF-8"),
        ("hf://org/repo/blob/main/m.onnx", "Write hf://org/repo/m.onnx"),
    ],
)
def test_a_malformed_uri_is_explained(uri, cause):
    with pytest.raises(InputError, match=cause):
        parse_source(uri)


def test_the_name_of_a_url_has_no_secrets():
    source = parse_source("https://me:secret@example.com/a/m.onnx?signature=secret")
    assert source.name == "https://example.com/a/m.onnx"
    assert source.beside("w 1.bin").name == "https://example.com/a/w 1.bin"
    assert source.beside("w 1.bin").url.endswith("/a/w%201.bin?signature=secret")


def test_only_paths_are_local():
    assert all(map(is_local, ["m.onnx", "/a/b:c.onnx", "file:///m.onnx"]))
    assert not any(map(is_local, ["HTTPS://a/m.onnx", "hf://a/b/c", "pvc://a/b", "s3://a/b"]))


def test_claims_cover_models_and_label_files():
    steps = (
        Step(name="a", model=Model(uri="pvc://one/a.onnx")),
        Step(name="b", model=Model(uri="hf://org/repo/b.onnx")),
        Step(name="c", op="labels", file="pvc://two/labels.txt"),
        Step(name="d", op="image"),
    )
    assert claims(PipelineSpec(steps=steps)) == {"one", "two"}


def test_no_two_steps_share_a_token_variable():
    names = ["a-b", "a_b", "A_b", "a_0b", "a__b", "a-_b", "a_-b"]
    variables = {token_variable(name) for name in names}
    assert len(variables) == len(names)
    assert all(re.fullmatch(r"\w+", variable) for variable in variables)


def test_importing_the_fetcher_loads_nothing_heavy():
    code = "import sys, shardpipe.prepare.fetch_model; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "onnx", "urllib3", "PIL"} & set(modules)
