import re

import pytest

from shardpipe.errors import InputError
from shardpipe.spec.validation import ordered_steps, parse_spec

MODEL = {"uri": "m.onnx"}


def step(name, **inputs):
    return {"name": name, "model": MODEL, "inputs": inputs}


def test_steps_may_be_listed_in_any_order():
    spec = parse_spec({"steps": [step("c", x="b.y"), step("a"), step("b", x="a.out.0")]})
    assert [found.name for found in ordered_steps(spec)] == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({}, "give either model or steps"),
        ({"model": MODEL, "steps": [step("a")]}, "give either model or steps"),
        ({"model": {"url": "m.onnx"}}, "'url'. Did you mean 'uri'?"),
        ({"model": MODEL | {"sha256": "sha256:" + "a" * 64}}, "matches ^[0-9a-fA-F]{64}$"),
        ({"model": MODEL, "splits": "pipeline"}, "a single value in brackets"),
        ({"model": MODEL, "nodes": {"max": "4"}}, "without quotes"),
        ({"steps": [{"name": "a", "op": "labels", "names": [True, False]}]}, "Put it in quotes"),
        ({"model": {}}, "spec.model: 'uri' is required"),
        ({"model": MODEL, "objectiv": "latency"}, "'objectiv'. Did you mean 'objective'?"),
        ({"model": MODEL, "max_latency": "1s"}, "Did you mean 'maxLatency'?"),
        ({"model": MODEL, "objective": "fast"}, "Choose from: latency, throughput"),
        ({"model": MODEL, "maxLatency": "soon"}, "spec.maxLatency: 'soon' is not a duration"),
        ({"model": MODEL, "nodes": {"cpu": 0}}, "spec.nodes.cpu: 0 must be above zero"),
        ({"model": MODEL, "nodes": {"memory": "600"}}, "600 B, but a worker needs 128 MiB"),
        ({"model": MODEL, "nodes": {"max": "four"}}, "spec.nodes.max: expected int"),
        ({"steps": [step("a"), step("a")]}, "two steps are named 'a'"),
        ({"steps": [step("a", x="b.y"), step("b", x="a.y")]}, "cycle: a -> b -> a"),
        ({"steps": [step("root"), step("b", x="rot.y")]}, "'rot'. Did you mean 'root'?"),
        ({"steps": [step("a"), step("b", x="a")]}, "must have the form step.output"),
        ({"steps": [step("a") | {"top": 3}]}, "top is only for op: labels"),
        ({"steps": [{"name": "a", "op": "labels"}]}, "give either file or names"),
        ({"steps": [step("a"), {"name": "b", "op": "window"}]}, "give the window's size"),
        ({"steps": [{"name": "a", "op": "window", "size": 2}]}, "windows alone"),
        ({"steps": [step("a") | {"rate": 0.5}]}, "rate is only for a step with when"),
        ({"steps": [step("a") | {"when": {"argmax": "a.y", "in": [0]}}]}, "cycle: a -> a"),
        ({"steps": [step("a") | {"when": {"argmax": "b.y", "in": [0]}}]}, "names no step: 'b'"),
        ({"steps": [step("a") | {"when": {"argmax": "a.y"}}]}, "'in' is required"),
        ({"steps": [{"name": "a", "op": "image", "widht": 9}]}, "Did you mean 'width'?"),
    ],
)
def test_a_mistake_is_named(spec, message):
    with pytest.raises(InputError, match=re.escape(message)):
        parse_spec(spec)
