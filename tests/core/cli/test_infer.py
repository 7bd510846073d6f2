"""`shardpipe infer` against the gateway's HTTP server."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
import typer
from msgspec.structs import replace
from PIL import Image
from typer.testing import CliRunner

from shardpipe.api.plan import OperationCall, Shard, Stage
from shardpipe.api.spec import Step
from shardpipe.cli.infer.command import infer
from shardpipe.errors import InputError
from tests.support.front_ends import front_ends


@pytest.fixture
def served(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SHARDPIPE_TOKEN", "sesame")
    with front_ends(token="sesame") as served:
        served.backend.takes(("ids", "INT32", ("batch", "n")), ("a/b", "FP32", ()))
        yield served


def run(served, *arguments):
    app = typer.Typer()
    app.command()(infer)
    result = CliRunner().invoke(app, [*arguments, "--url", served.http], catch_exceptions=False)
    assert result.exit_code == 0
    return result.stdout


def test_photographs_give_labels_beside_their_scores(served):
    served.backend.takes(
        ("image", "BYTES", ("batch",)), outputs=[("labels", "BYTES", None), ("p", "FP32", None)]
    )
    served.backend.answer = lambda inputs: {
        "labels": inputs["image"].reshape(2, 1),
        "p": np.array([[0.75], [0.5]], np.float32),
    }
    Path("a=1.jpg").write_bytes(b"[bold]cat")
    Path("b.jpg").write_bytes(b"dog")
    rows = [line.split() for line in run(served, "a=1.jpg", "image=b.jpg").splitlines()]
    assert rows == [["item", "labels", "p"], ["1", "[bold]cat", "0.7500"], ["2", "dog", "0.5000"]]


@pytest.mark.parametrize(
    "arguments",
    [["ids=[1,2,3]", "a/b=0.5"], ["ids=ids.npy", "a/b=0.5"], ["x.npz"], ["x.json"], ["body.json"]],
)
def test_inputs_come_inline_or_from_files(served, arguments):
    values = {"ids": [[1, 2, 3]], "a/b": 0.5}
    tensors = [
        {"name": "ids", "datatype": "INT32", "shape": [1, 3], "data": [1, 2, 3]},
        {"name": "a/b", "datatype": "FP32", "shape": [], "data": [0.5]},
    ]
    np.save("ids.npy", values["ids"])
    np.savez("x.npz", **values)
    Path("x.json").write_text(json.dumps(values), "utf-16")
    Path("body.json").write_text(json.dumps({"inputs": tensors}))
    assert json.loads(run(served, *arguments, "-o", "json")) == {"outputs": tensors}


def test_without_inputs_samples_are_sent_and_a_large_output_is_summarised(served):
    served.backend.answer = lambda inputs: {**inputs, "ids": np.arange(1000).reshape(1, -1)}
    assert "min 0, mean 499.5, max 999 at [0, 999]" in run(served)


def test_the_sample_for_an_image_step_is_an_image(served):
    served.backend.takes(("photo", "BYTES", ("batch",)))
    program = OperationCall(Step(name="decode", op="image"), None)
    shard = Shard("0", "decode", "", "", program, {"image": ".photo"}, {}, 0, 0, 0)
    served.backend.plan = replace(served.backend.plan, stages=(Stage((shard,), ()),))
    run(served, "--save", "out")
    assert Image.open(io.BytesIO(np.load("out/photo.npy")[0])).width > 0


def test_outputs_are_saved_as_an_archive_or_in_a_folder(served):
    run(served, "ids=[4]", "a/b=2", "--save", "out.npz")
    run(served, "out.npz", "--save", "out")
    assert np.load("out/ids.npy").tolist() == [[4]]
    assert np.load("out/a%2Fb.npy") == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["[1]"], "Say which input"),
        (["idz=[1]"], "no input 'idz'. The inputs are: ids"),
        (["ids=[1]"], "'a/b' is missing"),
        (["ids=[1]", "ids=[2]"], "twice"),
        (["ids=[1.5]"], "fractional"),
        (["ids=[[1],[2,3]]"], "must be INT32"),
        (["ids=gone.npy"], "neither a file nor JSON"),
        (["ids=empty.npy"], r"not a valid \.npy"),
        (["ids=cat.jpg"], "image step"),
        (["ids=."], "Can't read"),
        (["--save", "cat.jpg"], "Can't save"),
        (["--name", "other"], "only 'echo'"),
    ],
)
def test_wrong_arguments_are_named(served, arguments, message):
    Path("empty.npy").touch()
    Path("cat.jpg").write_bytes(b"\xff\xd8")
    with pytest.raises(InputError, match=message):
        run(served, *arguments)
