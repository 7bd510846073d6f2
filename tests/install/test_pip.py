"""Installing with pip alone, outside the checkout."""

import shutil
import sys

import numpy as np
import pytest
import urllib3

from tests.install.commands import CHECKOUT, output_of
from tests.support.graphs import mlp, run_whole
from tests.support.serving import serving
from tests.support.shards import assert_close


def wheel(folder):
    output_of(
        sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, CHECKOUT
    )
    return next(folder.glob("*.whl"))


def git_url(folder):
    """A repository of the files as they are now, committed or not."""
    names = output_of(
        "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=CHECKOUT
    )
    for name in filter(lambda name: (CHECKOUT / name).is_file(), names.split("\0")):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(CHECKOUT / name, folder / name)
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.com")
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message=Test"]):
        output_of(*git, *command, cwd=folder)
    return f"git+{folder.as_uri()}"


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    output_of(sys.executable, "-m", "venv", folder)
    yield folder / "bin"
    shutil.rmtree(folder)


@pytest.mark.download
@pytest.mark.parametrize(
    "source", [wheel, pytest.param(git_url, marks=pytest.mark.needs("git-checkout"))]
)
def test_the_installed_command_serves_a_model(source, environment, tmp_path, monkeypatch):
    monkeypatch.setenv("SHARDPIPE_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("PYTHONPATH", raising=False)
    (tmp_path / "source").mkdir()
    output_of(environment / "pip", "uninstall", "--yes", "shardpipe")
    output_of(
        environment / "pip", "install", "--no-compile", source(tmp_path / "source"), cwd=tmp_path
    )
    shutil.rmtree(tmp_path / "source")

    model = mlp(tmp_path / "model.onnx", [16] * 4)
    inputs = {"x": np.ones((2, 16), np.float32)}
    command = [environment / "shardpipe"]
    with serving(model, "--nodes=2", "--splits=pipeline", command=command, cwd=tmp_path) as served:
        assert_close(served.infer(inputs), run_whole(model, inputs))
        # Its HTML, scripts and styles are files of the package, which a wheel may lack.
        page = urllib3.request("GET", f"http://{served.http}/").data.decode()
        assert all(part in page for part in ("Try an image", "showTryImage", ".tiles", ".diagram"))
