"""The diagram of a plan, read back as XML."""

from itertools import combinations
from xml.etree import ElementTree

import onnx
import pytest
from msgspec.structs import replace

from shardpipe.api.spec import Source
from shardpipe.diagram.drawing import svg_document, svg_fragment
from shardpipe.diagram.scene import NodeReading, Scene
from tests.support import scenes
from tests.support.pruning import pruned_mlp
from tests.support.summaries import model_spec, random_case
from tests.support.trees import node_model, write_pipeline, write_tree


class Diagram:
    def __init__(self, markup):
        self.root = ElementTree.fromstring(markup)
        self.text = " ".join(text.text for text in self.root.iterfind(".//{*}text"))

    def blocks(self):
        """Return each block's tooltip and edges: left, top, right, bottom."""
        found = []
        for group in self.root.iterfind("{*}g"):
            if (box := group.find("{*}rect")).get("class").startswith("block"):
                x, y, width, height = (float(box.get(key)) for key in ("x", "y", "width", "height"))
                found.append((group.findtext("{*}title"), (x, y, x + width, y + height)))
        return found

    def tooltips(self, style):
        groups = self.root.iterfind("{*}g")
        return [g.findtext("{*}title") for g in groups if style in g.get("class", "").split()]


def drawn(scene):
    return Diagram(svg_document("name", scene))


def assert_no_overlap(scene):
    """At every width: each node has a block, and blocks neither overlap nor leave the diagram."""
    for width in (280, 700, 1600):
        diagram = Diagram(svg_fragment(scene, width))
        blocks, height = diagram.blocks(), float(diagram.root.get("height"))
        holders = {tooltip.partition(" runs ")[0] for tooltip, _ in blocks} - {"The gateway"}
        assert holders == {node.name for node in scene.plan.nodes}
        for _, (left, top, right, bottom) in blocks:
            assert 0 <= left <= right <= width
            assert 0 <= top < bottom <= height
        for (_, a), (_, b) in combinations(blocks, 2):
            assert a[1] != b[1] or min(a[2], b[2]) <= max(a[0], b[0]) + 0.2


@pytest.mark.parametrize("seed", range(6))
def test_any_plan_is_drawn_without_overlap(seed):
    summary, cluster = random_case(seed, layer_count=30, node_count=2 + seed)
    assert_no_overlap(scenes.scene_of(model_spec(), summary, cluster))


def test_a_pipelines_blocks_follow_each_other_and_are_as_wide_as_their_work():
    scene = scenes.pipeline(speeds=(1, 0.5))
    (_, first), (_, second) = drawn(scene).blocks()
    assert first[2] < second[0]
    assert first[3] < second[1]
    widths = sorted(right - left for left, _, right, _ in (first, second))
    assert widths[1] / widths[0] == pytest.approx(2, rel=0.15)


def test_replicas_lie_above_each_other():
    diagram = drawn(scenes.replicas(3))
    assert len({(left, right) for _, (left, _, right, _) in diagram.blocks()}) == 1
    assert "replica 3 of 3" in diagram.text


@pytest.mark.parametrize("splits", [("spatial", "dense-output"), ("channel",), ("filter",)])
def test_a_layer_split_shows_each_nodes_share(splits):
    assert_no_overlap(scene := scenes.layer_split(*splits))
    diagram = drawn(scene)
    for split in splits:
        assert f"{split} split" in diagram.text
        shared = [tip for tip, _ in diagram.blocks() if tip.endswith(f"split by {split}")]
        assert len({tip.partition("% of")[0] for tip in shared}) >= 3


@pytest.mark.parametrize("count", [1, 3])
def test_pruned_layers_are_marked_whether_whole_or_split(count, tmp_path):
    onnx.save(pruned_mlp([1024] * 3, 0.05, clusters=4), file := tmp_path / "model.onnx")
    assert_no_overlap(scene := scenes.profiled(file, ("sparse",), count))
    diagram = drawn(scene)
    assert "pruned weights in blocks" in diagram.text
    assert ("% of" in diagram.text) == (count > 1)


def test_a_tree_shows_its_conditions(tmp_path):
    assert_no_overlap(scene := scenes.profiled(write_tree(tmp_path)))
    diagram = drawn(scene)
    share = f"{scene.plan.rates['left']:.0%}"
    assert f"left runs when root.logits picks 0, 1, planned as {share} of" in diagram.text
    assert len(diagram.root.findall(".//{*}rect[@class='step optional']")) == 4


def test_a_window_is_in_the_gateways_row(tmp_path):
    node_model(tmp_path / "node.onnx", 0)
    steps = [
        {"name": "encoder", "model": {"uri": "node.onnx"}},
        {"name": "recent", "op": "window", "size": 4, "inputs": {"x": "encoder.features"}},
    ]
    assert_no_overlap(scene := scenes.profiled(write_pipeline(tmp_path, {"steps": steps})))
    assert "The gateway runs recent, for each stream" in dict(drawn(scene).blocks())


def test_cameras_are_named_with_their_nodes():
    scene = scenes.replicas(2)
    spec = replace(scene.spec, sources=(Source("door", "/dev/video0", "n1"),))
    assert "Cameras: door on n1." in drawn(Scene(spec, scene.summary, scene.plan)).text


def test_the_bottleneck_is_the_predicted_one_until_a_node_is_busy():
    scene = scenes.pipeline()

    def limit(**loads):
        readings = {name: NodeReading(load, 0, 0, 0) for name, load in loads.items()}
        diagram = drawn(Scene(scene.spec, scene.summary, scene.plan, readings))
        return [tip.partition(",")[0] for tip in diagram.tooltips("limit")], diagram.text

    slowest = max(scene.plan.stages, key=lambda stage: stage.replicas[0].seconds)
    nodes, text = limit(n0=0.1, n1=0.1, n2=0.5)
    assert (nodes, "Predicted bottleneck" in text) == (list(slowest.replicas[0].members), True)
    nodes, text = limit(n0=0.1, n2=0.9)
    assert (nodes, "Bottleneck now" in text, "no answer" in text) == (["n2"], True, True)


@pytest.mark.parametrize("name", ["<script>x</script>", "a&b\"'", "]]>", "żółw 龜", "a\0b\x1b"])
def test_names_stay_text(name):
    markup = svg_document(name, scenes.renamed_layers(scenes.replicas(1), name))
    diagram, shown = Diagram(markup), name.replace("\0", "?").replace("\x1b", "?")
    assert markup.isascii()
    assert f"{shown} on 1 node" in diagram.text
    assert f"{shown} → {shown}" in diagram.text
    assert diagram.root.find(".//{*}script") is None
