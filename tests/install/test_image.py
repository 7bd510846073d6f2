"""The Dockerfile's image runs without root, starts from bytecode, and serves a model."""

import json
import os
import urllib.request
from contextlib import closing

import numpy as np
import onnx
import onnxruntime
import pytest

from tests.cluster.daemons import Daemons
from tests.cluster.driver import wait_for
from tests.cluster.linux import in_network
from tests.cluster.network import Network

pytestmark = [
    pytest.mark.needs("namespaces", "buildah", "debootstrap", "ip", "setpriv"),
    pytest.mark.download,
    pytest.mark.timeout(1800),  # includes the first build of the image
]

MODEL = """
<ir_version: 9, opset_import: ["" : 17]>
tiny (float[1, 2] x) => (float[1, 2] y)
<float[2, 2] first = {1, -2, 3, 4}, float[2, 2] second = {0.5, 6, -7, 8}>
{
    hidden = MatMul(x, first)
    active = Tanh(hidden)
    y = MatMul(active, second)
}
"""
INSPECT = """
import json, os, pathlib, shutil, sys
from importlib.util import cache_from_source
import av, cv2, kopf, kubernetes.client, kubernetes.config
sources = [*pathlib.Path(sys.prefix, "lib").rglob("*.py"), pathlib.Path(json.__file__)]
def megabytes(*patterns):
    files = (f for pattern in patterns for f in pathlib.Path(sys.prefix).rglob(pattern))
    return sum(f.lstat().st_size for f in files) / 1e6
print(json.dumps({
    "user": os.getuid(),
    "command": shutil.which("shardpipe"),
    "uncompiled": [str(s) for s in sources if not os.path.exists(cache_from_source(s))],
    "megabytes": megabytes("*"),
    "video": megabytes(*(f"site-packages/{p}/**/*" for p in ("av", "av.libs", "cv2", "opencv*"))),
}))
"""
RUN = ("run", "--isolation=chroot")


@pytest.fixture
def container(buildah, image):
    name = buildah("from", "--pull-never", image)
    yield name
    buildah("rm", name)


def test_the_image_is_rootless_compiled_and_small(buildah, image, container):
    config = json.loads(buildah("inspect", "--type=image", image))["OCIv1"]["config"]
    found = json.loads(buildah(*RUN, container, "python", "-c", INSPECT))

    # A name would fail runAsNonRoot, since the kubelet can't tell what it stands for.
    assert int(config["User"]) == found["user"] != 0
    assert config["Entrypoint"] == ["shardpipe"]
    assert found["command"]
    assert found["uncompiled"] == []
    assert found["megabytes"] - found["video"] < 380
    assert found["video"] < 340


def test_the_image_serves_a_model(buildah, container, tmp_path):
    model = tmp_path / "model.onnx"
    onnx.save(onnx.parser.parse_model(MODEL), model)
    model.chmod(0o644)
    x = np.array([[0.1, -0.2]], np.float32)
    request = {
        "inputs": [{"name": "x", "shape": [1, 2], "datatype": "FP32", "data": x[0].tolist()}]
    }
    url = "http://127.0.0.1:8000/v2/models/tiny"
    serve = "shardpipe run /model.onnx --name tiny --nodes 2 --http-port 8000"
    command = buildah.command(*RUN, f"--volume={model}:/model.onnx:ro", container, *serve.split())
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def is_ready():
        daemons.check()
        try:
            opener.open(f"{url}/ready", timeout=10).close()
        except OSError:
            return False
        return True

    with closing(Network()) as network, closing(Daemons(tmp_path, os.environ)) as daemons:
        own_pids = ("unshare", "--pid", "--fork", "--kill-child", "--mount-proc")
        daemons.start("shardpipe", network.path, *own_pids, *command)
        with in_network(network.path):
            wait_for(is_ready, "the image to be ready", timeout_seconds=300)
            infer = urllib.request.Request(
                f"{url}/infer", json.dumps(request).encode(), {"Content-Type": "application/json"}
            )
            with opener.open(infer, timeout=60) as reply:
                [output] = json.load(reply)["outputs"]

    [expected] = onnxruntime.InferenceSession(model).run(None, {"x": x})
    np.testing.assert_allclose(output["data"], expected.ravel(), rtol=1e-5)
