"""The steps that nodes run: without the windows, which the gateway keeps, and with the gates."""

from msgspec.structs import replace

from shardpipe.api.flow import ROWS, Gate
from shardpipe.api.plan import step_tensor_id
from shardpipe.api.summary import Layer, LayerCost, PipelineSummary, StepSignature, StepSummary
from shardpipe.api.tensor import SizedTensor, TensorType
from shardpipe.planner.constants import handling_seconds
from shardpipe.spec.dag import StepGraph

_ONE_ROW = SizedTensor(TensorType(ROWS, "BOOL", (None,)), (1,), 1)


def placed_steps(summary: PipelineSummary, step_graph: StepGraph) -> tuple[StepSummary, ...]:
    """A gate comes as early as it can, so that rows which don't pass need not leave their node."""
    if not step_graph.gates and not step_graph.flow.windows:
        return summary.steps
    sizes = typical_tensors(summary, step_graph)
    waiting = dict(step_graph.gates)
    windows = {window.step for window in step_graph.flow.windows}
    passed, steps = {""}, []

    def add_gates() -> None:
        for name, gate in list(waiting.items()):
            if passed.issuperset(wire.partition(".")[0] for wire in gate.tensor_ids):
                steps.append(_gate_step(name, waiting.pop(name), sizes, summary.speed))
                passed.add(name)

    add_gates()
    for step in summary.steps:
        if step.name not in windows:
            steps.append(step)
        passed.add(step.name)
        add_gates()
    return tuple(steps)


def typical_tensors(summary: PipelineSummary, step_graph: StepGraph) -> dict[str, SizedTensor]:
    """The steps' inputs and outputs, by the wires that the spec names. Unread ones are missing."""
    sizes = {}
    for step in summary.steps:
        wires = {
            own: step_graph.origin(wire) for own, wire in step_graph.step_inputs[step.name].items()
        }
        made = [(t.name, step_tensor_id(step.name, t.name)) for t in step.signature.outputs]
        for own, wire in (*wires.items(), *made):
            if own in step.tensors:
                sizes[wire] = step.tensors[own]
    return sizes


def _gate_step(name: str, gate: Gate, sizes: dict[str, SizedTensor], speed: float) -> StepSummary:
    inputs = {wire: sizes.get(wire, _ONE_ROW) for wire in gate.tensor_ids}
    outputs = {own: inputs[wire] for own, wire in gate.passed.items()} | {ROWS: _ONE_ROW}
    tensors = {
        own: replace(tensor, type=replace(tensor.type, name=own))
        for own, tensor in (inputs | outputs).items()
    }
    taken, given = (tuple(tensors[own].type for own in side) for side in (inputs, outputs))
    # It takes about as long as a message does, and is too brief to measure.
    cost = LayerCost(handling_seconds(1, 0, speed), kept_bytes=0, load_bytes=0, run_bytes=0)
    layer = Layer(name, 0, 1, tuple(inputs), tuple(outputs), (), mapped=cost, packed=None)
    return StepSummary(
        name, StepSignature(None, taken, given), (layer,), tensors, {}, has_arena=False
    )
