from xml.etree import ElementTree

from tests.install.commands import CHECKOUT
from tests.support.graphs import mlp
from tests.support.serving import shardpipe


def test_plan_prints_nothing_but_a_picture_of_the_clusters_nodes(environment, tmp_path):
    model = mlp(tmp_path / "model.onnx", [16] * 5)
    cluster = ("--cluster", CHECKOUT / "examples/clusters/pi4.yaml")
    done = shardpipe("plan", model, *cluster, "--splits=pipeline", "-o", "svg", env=environment)
    assert done.returncode == 0, done.stderr
    texts = {text.text for text in ElementTree.fromstring(done.stdout).iterfind(".//{*}text")}
    assert {"model on 4 nodes", "pi4-0", "pi4-3", "stage 4"} <= texts
