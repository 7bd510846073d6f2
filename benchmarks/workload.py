"""A model of the zoo as a spec to serve, and as requests with the unsplit model's answers."""

import onnxruntime as ort

from benchmarks import zoo
from shardpipe.api.plan import Plan
from shardpipe.api.spec import PipelineSpec
from shardpipe.runtime.sample_inputs import sample_inputs
from shardpipe.spec.validation import parse_spec
from shardpipe.verify.load_generator import Case


def spec_for(model: str, **settings: object) -> PipelineSpec:
    source = {"uri": str(zoo.model(model)), "shapes": zoo.shapes(model)}
    return parse_spec({"model": source, **settings})


def cases_for(model: str, plan: Plan, count: int) -> list[Case]:
    """Distinct requests, so that a response which reaches the wrong client is detected."""
    session = ort.InferenceSession(zoo.model(model), providers=["CPUExecutionProvider"])
    names = [output.name for output in session.get_outputs()]
    requests = (sample_inputs(plan.inputs, seed) for seed in range(count))
    return [
        Case(inputs, dict(zip(names, session.run(names, inputs), strict=True)))
        for inputs in requests
    ]
