"""Connecting steps by name, and the errors for steps that don't connect."""

import pytest

from shardpipe.api.spec import Condition, Model, PipelineSpec, Step
from shardpipe.api.summary import StepSignature
from shardpipe.api.tensor import TensorType
from shardpipe.errors import InputError
from shardpipe.ops.registry import operation_of
from shardpipe.spec.dag import build_step_graph


def tensor(name, shape=("batch", 8), datatype="FP32"):
    return TensorType(name, datatype, shape)


def connected(head_inputs, head_takes=None, outputs=None, when=None):
    signatures = {
        "root": StepSignature("a", (tensor("x"),), (tensor("pool.0"), tensor("logits"))),
        "head": StepSignature("b", (head_takes or tensor("x"),), (tensor("logits"),)),
    }
    model = Model(uri="model.onnx")
    head = Step(name="head", model=model, inputs=head_inputs, when=when)
    steps = (Step(name="root", model=model), head)
    return build_step_graph(PipelineSpec(steps=steps, outputs=outputs or {}), signatures)


def test_a_single_model_keeps_its_own_names():
    signature = StepSignature("a", (tensor("x"),), (tensor("y"),))
    step_graph = build_step_graph(PipelineSpec(model=Model(uri="model.onnx")), {"model": signature})
    assert (step_graph.inputs, step_graph.outputs) == (signature.inputs, signature.outputs)
    assert step_graph.step_inputs == {"model": {"x": ".x"}}
    assert step_graph.flow.sources == {"y": ("model.y",)}


def test_a_tensor_id_splits_at_its_first_dot_and_clashing_outputs_take_their_steps_name():
    step_graph = connected({"x": "root.pool.0"})
    assert step_graph.step_inputs["head"] == {"x": "root.pool.0"}
    assert [output.name for output in step_graph.outputs] == ["root.logits", "head.logits"]


def test_steps_share_an_input_in_the_shape_that_suits_both():
    assert connected({}, tensor("x", (1, None))).inputs == (tensor("x", (1, 8)),)


@pytest.mark.parametrize("tensor_id", ["root.logits", ("root.logits",)])
def test_named_outputs_replace_the_default_ones(tensor_id):
    step_graph = connected({"x": "root.logits"}, outputs={"scores": tensor_id})
    assert step_graph.outputs == (tensor("scores"),)
    assert step_graph.flow.sources == {"scores": ("root.logits",)}


def test_a_step_with_a_condition_reads_through_a_gate():
    outputs = {"y": ("head.logits", "root.logits")}
    step_graph = connected({"x": "root.pool.0"}, None, outputs, Condition("root.logits", (7,)))
    assert step_graph.origin(step_graph.step_inputs["head"]["x"]) == "root.pool.0"
    assert step_graph.flow.rows == {"head.logits": step_graph.flow.decisions["head"]}


def windowed(digest="a", rate=None):
    encoder = Step("encoder", Model(uri=digest), rate=rate)
    recent = Step("recent", op="window", size=10, inputs={"x": "encoder.y"})
    signatures = {
        "encoder": StepSignature(digest, (tensor("x"),), (tensor("y", (1, 8), "INT8"),)),
        "recent": StepSignature(None, *operation_of(recent).signature()),
    }
    return build_step_graph(PipelineSpec(steps=(encoder, recent)), signatures)


def test_a_window_takes_its_inputs_type_and_adds_an_axis():
    assert windowed().outputs == (tensor("y", (10, 1, 8), "INT8"),)


def test_a_window_keeps_its_id_until_its_values_would_change():
    assert windowed().flow.windows == windowed(rate=0.5).flow.windows
    assert windowed().flow.windows != windowed(digest="b").flow.windows


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"z": "root.logits"},), r"no input 'z'.*inputs are 'x'"),
        (({"x": "root.logit"},), r"no output 'logit'. Did you mean 'logits'"),
        (({"x": "rot.logits"},), r"no step 'rot'. Did you mean 'root'"),
        (({"x": "logits"},), r"not of the form step.output"),
        (({"x": "root.logits"}, tensor("x", (1, 9))), r"FP32 \[1, 9\].*FP32 \[batch, 8\]"),
        (({"x": "root.logits"}, tensor("x", (8,))), r"FP32 \[8\].*FP32 \[batch, 8\]"),
        (({}, tensor("x", None, "INT64")), r"share .* 'x'.*FP32 \[batch, 8\].*INT64 of any shape"),
        (({}, None, {"y": ("root.logits", "head.logits")}), r"'y' has 2 sources"),
        (({}, None, {"y": ()}), r"'y' has no source"),
        (({}, None, None, Condition("root.logit", (0,))), r"when.argmax.*Did you mean 'logits'"),
        (({}, None, None, Condition("root.logits", (8,))), r"has 8, but .* only 8 scores"),
        (({}, None, {"y": "head.scores"}), r"Output 'y'.*no output 'scores'"),
    ],
)
def test_a_mistake_is_named_with_what_would_be_right(arguments, message):
    with pytest.raises(InputError, match=message):
        connected(*arguments)
