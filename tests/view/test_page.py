"""The gateway's page, in Chromium."""

import io
import os
import re
from pathlib import Path

import numpy as np
import onnx
import pytest
from msgspec.structs import replace
from PIL import Image
from playwright.sync_api import expect

from shardpipe.diagram.scene import NodeReading, Scene
from shardpipe_worker.gateway.status.snapshot import StatusSnapshot
from tests.support import scenes
from tests.support.browser import TIMEOUT_MS, chromium
from tests.support.front_ends import front_ends
from tests.support.graphs import run_whole, small_cnn
from tests.support.serving import serving
from tests.support.trees import write_pipeline

pytestmark = pytest.mark.needs("chromium", "fonts")

MARKUP = "<b id=bold>&amp;"
"""In the names of the pipeline, its layers and its labels. It must be shown as it is."""
PIXELS = np.random.default_rng(0).integers(0, 256, (32, 32, 3), np.uint8)


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def page(browser, request):
    """Fails the test if a script fails, or if the page asks for anything from elsewhere."""
    page = browser.new_page(viewport={"width": 1200, "height": 900})
    page.set_default_timeout(TIMEOUT_MS)
    faults, hosts = [], set()
    page.on("pageerror", faults.append)
    page.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
    page.on("request", lambda sent: hosts.add(sent.url.split("/")[2]))
    yield page
    if folder := os.environ.get("SHARDPIPE_TEST_SCREENSHOTS"):
        page.screenshot(path=Path(folder) / f"{request.node.name}.png", full_page=True)
    page.close()
    assert not faults
    assert len(hosts) == 1


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = small_cnn(tmp_path_factory.mktemp("pipeline") / "model.onnx")
    proto = onnx.load(path)
    for node in proto.graph.node:
        node.name = MARKUP + node.name
    onnx.save(proto, path)
    return path


@pytest.fixture(scope="module")
def served(model, environment):
    labels = {"names": [f"{MARKUP}{index}" for index in range(10)]}
    steps = [
        {"name": "image", "op": "image", "width": 32, "height": 32},
        {"name": "model", "model": {"uri": model.name}, "inputs": {"x": "image.pixels"}},
        {"name": "labels", "op": "labels", "inputs": {"scores": "model.y"}, **labels},
    ]
    pipeline = write_pipeline(model.parent, {"steps": steps})
    options = ("--nodes=3", "--splits=pipeline", f"--name={MARKUP.replace(' ', '_')}")
    with serving(pipeline, *options, env=environment) as running:
        yield running


@pytest.fixture
def front_end():
    """Real front ends, with a token, before a backend that shows whatever scene it is given."""
    with front_ends(token="sésame") as fronts:
        fronts.backend.snapshot = lambda: StatusSnapshot(None)
        yield fronts


def show_scene(fronts, scene, *inputs):
    backend = fronts.backend
    backend.takes(*inputs or [("x", "FP32", (1, 4))])
    plan = replace(scene.plan, inputs=backend.plan.inputs)
    shown = Scene(scene.spec, scene.summary, plan, scene.readings)
    backend.snapshot = lambda: StatusSnapshot(shown)


def log_in(page, fronts, token="sésame"):
    page.goto(f"http://{fronts.http}/")
    page.get_by_label("Token").fill(token)
    page.get_by_role("button", name="Open").click()


def choose(page, content=None, name="photo.png"):
    if content is None:
        Image.fromarray(PIXELS).save(saved := io.BytesIO(), "PNG")
        content = saved.getvalue()
    expect(page.locator("#drop")).to_be_visible()
    page.locator("#file").set_input_files({"name": name, "mimeType": "", "buffer": content})


def test_an_image_gets_the_whole_models_labels_and_all_names_stay_text(page, served, model):
    page.goto(f"http://{served.http}/")
    expect(page.get_by_role("status")).to_have_text("Ready")
    choose(page, name=f"{MARKUP}.png")

    x = PIXELS.transpose(2, 0, 1)[np.newaxis].astype(np.float32) / 255
    best = np.argsort(-run_whole(model, {"x": x})["y"][0])[:5]
    expect(page.locator(".ranking > :nth-child(3n+1)")).to_have_text([f"{MARKUP}{i}" for i in best])
    expect(page.locator("#requests-note")).to_contain_text(re.compile(r"[1-9]\d* answered"))
    expect(page.locator("#latency")).to_have_text(re.compile(r"\d"))
    expect(page.locator("h1")).to_have_text(served.name)
    expect(page.locator("#file-name")).to_have_text(f"{MARKUP}.png")
    expect(page.locator("#picture")).to_contain_text(f"{MARKUP}stem")
    assert page.locator("b, #bold").count() == 0


def test_a_file_that_is_no_image_gets_the_gateways_reason(page, served):
    page.goto(f"http://{served.http}/")
    choose(page, b"plain words")
    expect(page.locator("#answer .error")).to_contain_text("Step 'image'")


def test_the_loss_of_a_node_shows_without_a_reload(page, served):
    page.goto(f"http://{served.http}/")
    expect(page.locator("#nodes")).to_have_text("3 serving")
    for node in served.nodes():
        expect(page.locator(".node", has_text=node)).to_contain_text(re.compile(r"queue \d"))

    served.children()["node-1"].kill()
    expect(page.get_by_role("status")).to_have_text("Degraded")
    expect(page.locator(".node.lost")).to_contain_text("node-1")
    expect(page.locator("#changes .loss")).to_contain_text("Lost node-1")
    expect(page.locator("#nodes")).to_have_text("2 serving")
    choose(page)
    expect(page.locator(".ranking")).to_be_visible()


def test_it_asks_for_the_token_and_then_says_why_it_is_not_ready(page, front_end):
    log_in(page, front_end, "wrong")
    expect(page.locator("#refusal")).to_contain_text("did not accept")
    log_in(page, front_end)
    expect(page.get_by_role("status")).to_have_text("Not ready")
    expect(page.locator("#notice")).to_have_text(front_end.backend.unready_reason)

    show_scene(front_end, scenes.pipeline())
    expect(page.locator("#no-image")).to_contain_text("does not take an image, but x (FP32")
    page.route("**/overview*", lambda route: route.abort())
    expect(page.get_by_role("status")).to_have_text("No connection")
    page.unroute("**/overview*")
    expect(page.get_by_role("status")).to_have_text("Ready")


def test_the_bottleneck_follows_the_load(page, front_end):
    scene = scenes.pipeline()
    log_in(page, front_end)
    for busiest in ("n2", "n1"):
        readings = {node.name: NodeReading(0.3, 1, 0, 2**27) for node in scene.plan.nodes}
        readings[busiest] = NodeReading(0.97, 1, 7, 2**27)
        show_scene(front_end, Scene(scene.spec, scene.summary, scene.plan, readings))
        expect(page.locator(".node.limit")).to_contain_text(f"{busiest}, stage")
        expect(page.locator(".node.limit")).to_contain_text("load 97%, queue 7")
        expect(page.locator("#picture")).to_contain_text(re.compile(f"now: stage ., on {busiest}"))


@pytest.mark.parametrize(
    ("datatype", "expected"),
    [("UINT8", PIXELS[np.newaxis]), ("FP32", PIXELS.transpose(2, 0, 1)[np.newaxis] / 255)],
    ids=["bytes", "floats"],
)
def test_the_browser_makes_the_tensor_for_a_bare_model(page, front_end, datatype, expected):
    received = []
    show_scene(
        front_end, scenes.layer_split("spatial"), ("x", datatype, ("batch", *expected.shape[1:]))
    )
    front_end.backend.answer = lambda inputs: received.append(inputs["x"].copy()) or inputs
    log_in(page, front_end)
    if datatype == "FP32":
        page.get_by_label("Pixel values").select_option("0 to 1")
    choose(page)
    expect(page.locator("#answer")).to_contain_text("Answered in")
    np.testing.assert_allclose(received[0], expected, atol=1e-4)


@pytest.mark.parametrize("width", [360, 800])
def test_nothing_sticks_out_of_a_small_screen(page, front_end, width):
    page.set_viewport_size({"width": width, "height": 700})
    page.emulate_media(color_scheme="dark")
    show_scene(
        front_end, scenes.renamed_layers(scenes.pipeline(), "/encoder/layer.11/attention" * 4)
    )
    log_in(page, front_end)
    expect(page.locator("#picture .block")).to_have_count(4)
    edges = page.locator("#picture text").evaluate_all(
        "all => all.map(text => text.getBoundingClientRect()).flatMap(r => [r.left, r.right])"
    )
    box = page.locator("#picture svg").bounding_box()
    assert box["x"] < min(edges) < max(edges) < box["x"] + box["width"]
    assert page.locator("html").evaluate("html => html.scrollWidth") <= width
