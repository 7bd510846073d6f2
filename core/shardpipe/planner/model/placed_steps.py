"""The steps that are placed on nodes: gates are added, and windows are left to the gateway."""

from msgspec.structs import replace

from shardpipe.api.flow import ROWS, Gate
from shardpipe.api.plan import step_tensor_id
from shardpipe.api.summary import Layer, LayerCost, PipelineSummary, StepSignature, StepSummary
from shardpipe.api.tensor import SizedTensor, TensorType
from shardpipe.planner.constants import handling_seconds
from shardpipe.spec.dag import StepGraph

_ONE_ROW = SizedTensor(TensorType(ROWS, "BOOL", (None,)), (1,), 1)


def placed_steps(summary: PipelineSummary, step_graph: StepGraph) -> tuple[StepSummary, ...]:
    """Insert each gate as early as possible, so that rejected rows need not leave their node."""
    if not step_graph.gates and not step_graph.flow.windows:
        return summary.steps
    sizes = typical_tensors(summary, step_graph)
    waiting = dict(step_graph.gates)
    windows = {window.step for window in step_graph.flow.windows}
    done, steps = {""}, []  # The pipeline's inputs have the empty step name.

    def add_ready_gates() -> None:
        for name, gate in list(waiting.items()):
            if done.issuperset(tensor_id.partition(".")[0] for tensor_id in gate.tensor_ids):
                steps.append(_gate_step(name, waiting.pop(name), sizes, summary.speed))
                done.add(name)

    add_ready_gates()
    for step in summary.steps:
        if step.name not in windows:
            steps.append(step)
        done.add(step.name)
        add_ready_gates()
    return tuple(steps)


def typical_tensors(summary: PipelineSummary, step_graph: StepGraph) -> dict[str, SizedTensor]:
    """Return the steps' measured inputs and outputs by tensor id. Unread inputs are missing."""
    sizes: dict[str, SizedTensor] = {}
    for step in summary.steps:
        inputs = [(n, step_graph.origin(t)) for n, t in step_graph.step_inputs[step.name].items()]
        outputs = [(t.name, step_tensor_id(step.name, t.name)) for t in step.signature.outputs]
        sizes |= {t: step.tensors[name] for name, t in inputs + outputs if name in step.tensors}
    return sizes


def _gate_step(name: str, gate: Gate, sizes: dict[str, SizedTensor], speed: float) -> StepSummary:
    inputs = {tensor_id: sizes.get(tensor_id, _ONE_ROW) for tensor_id in gate.tensor_ids}
    outputs = {key: inputs[tensor_id] for key, tensor_id in gate.passed.items()} | {ROWS: _ONE_ROW}
    tensors = {
        key: replace(tensor, type=replace(tensor.type, name=key))
        for key, tensor in (inputs | outputs).items()
    }
    input_types, output_types = (tuple(tensors[k].type for k in keys) for keys in (inputs, outputs))
    signature = StepSignature(None, input_types, output_types)
    # A gate is too brief to measure. It takes about as long as handling one message.
    cost = LayerCost(handling_seconds(1, 0, speed), kept_bytes=0, load_bytes=0, run_bytes=0)
    layer = Layer(name, 0, 1, tuple(inputs), tuple(outputs), (), mapped=cost, packed=None)
    return StepSummary(name, signature, (layer,), tensors, {}, has_arena=False)
