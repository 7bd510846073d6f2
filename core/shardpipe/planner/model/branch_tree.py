"""The tree of branches that conditions and windows create, and how often each branch runs.

A branch is a set of steps that run for the same requests. It is named after its root: a step with
a condition, or the output of a window. The steps that always run form the branch `TRUNK`.
"""

import graphlib
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from msgspec.structs import replace

from shardpipe.api.flow import ROWS, Gate
from shardpipe.api.plan import TRUNK, step_tensor_id
from shardpipe.api.summary import Layer, LayerCost, PipelineSummary, StepSignature, StepSummary
from shardpipe.api.tensor import SizedTensor, TensorType
from shardpipe.planner.constants import handling_seconds
from shardpipe.spec.dag import StepGraph

MIN_RATE = 0.001
"""A floor on branch rates, so that a step that no request has reached yet is not free."""

_ONE_ROW = SizedTensor(TensorType(ROWS, "BOOL", (None,)), (1,), 1)  # A gate's row mask.

BranchProbabilities = Mapping[str, float]
"""The probability of each branch: its rate for the mean request, or 0 and 1 for a given path."""


class StepBranches(NamedTuple):
    """The branch in which a step runs, and the branch in which its outputs exist."""

    run: str
    output: str


class BranchTree:
    def __init__(self, summary: PipelineSummary, step_graph: StepGraph) -> None:
        self.rates: dict[str, float] = {TRUNK: 1}
        """The fraction of all requests that reach each branch."""
        self.step_branches: dict[str, StepBranches] = {}  # By the name of a step or gate.
        self._steps = {step.name: step for step in summary.steps}
        self._summary, self._step_graph = summary, step_graph
        self._gates = {gate.step: (name, gate) for name, gate in step_graph.gates.items()}
        self._paths: dict[str, tuple[int, ...]] = {TRUNK: ()}
        """The path from the trunk to each branch. Sorting by it gives a preorder traversal."""
        self._children: dict[str, dict[str, dict[int, list[str]]]] = {TRUNK: {}}
        """The child branches that are taken, by parent branch, scores tensor and class."""
        for step in self._steps:
            self._add_step(step)
        self.is_branched = len(self.rates) > 1

    def placed_steps(self) -> tuple[StepSummary, ...]:
        """Return the steps that nodes run: with gates, and without windows, which gateways keep.

        Each gate comes as early as possible, so that rejected rows need not leave their node.
        """
        ordered, waiting = self._sorted_steps(), dict(self._step_graph.gates)
        sizes = typical_tensors(ordered, self._step_graph)
        windows = {window.step for window in self._step_graph.flow.windows}
        done, steps = {""}, []  # The pipeline's inputs have the empty step name.

        def add_ready_gates() -> None:
            for name, gate in list(waiting.items()):
                if done.issuperset(tensor_id.partition(".")[0] for tensor_id in gate.tensor_ids):
                    steps.append(_gate_step(name, waiting.pop(name), sizes, self._summary.speed))
                    done.add(name)

        add_ready_gates()
        for step in ordered:
            if step.name not in windows:
                steps.append(step)
            done.add(step.name)
            add_ready_gates()
        return tuple(steps)

    def slowest_path(self, seconds: Mapping[str, float]) -> BranchProbabilities:
        """Return the branches with the largest total of `seconds` that one row can all take."""

        def slowest(branch: str) -> tuple[float, list[str]]:
            total, taken = seconds.get(branch, 0), [branch]
            # A row has one class for each scores tensor, so take each tensor's slowest class.
            for by_class in self._children[branch].values():
                below = {child: slowest(child) for child in set().union(*by_class.values())}
                for child in max(by_class.values(), key=lambda c: sum(below[b][0] for b in c)):
                    total, taken = total + below[child][0], taken + below[child][1]
            return total, taken

        return dict.fromkeys(self.rates, 0) | dict.fromkeys(slowest(TRUNK)[1], 1)

    def _sorted_steps(self) -> list[StepSummary]:
        """Return the steps in topological order, keeping each subtree contiguous if possible."""
        keys = {s: (self._paths[self.step_branches[s].run], i) for i, s in enumerate(self._steps)}
        sorter = graphlib.TopologicalSorter({step: self._upstream(step) for step in self._steps})
        sorter.prepare()
        ready, ordered = set[str](), []
        while ready := ready | set(sorter.get_ready()):
            step = min(ready, key=keys.__getitem__)
            ready.remove(step)
            sorter.done(step)
            ordered.append(self._steps[step])
        return ordered

    def _upstream(self, step: str) -> list[str]:
        name = self._gates[step][0] if step in self._gates else step
        tensor_ids = self._step_graph.step_inputs[name].values()
        producers = (tensor_id.partition(".")[0] for tensor_id in tensor_ids)
        return [producer for producer in producers if producer in self._steps]

    def _add_step(self, step: str) -> None:
        # A step that reads from several branches joins the rarest, then the deepest of them.
        # That branch's rate is an upper bound on the step's.
        parent = branch = min(
            (self.step_branches[producer].output for producer in self._upstream(step)),
            key=lambda other: (self.rates[other], -len(self._paths[other])),
            default=TRUNK,
        )
        if step in self._gates:
            name, gate = self._gates[step]
            if gate.scores:
                default_rate = self._uniform_rate(gate, gate.scores, self.rates[parent])
                rate = max(self._summary.rates.get(step, default_rate), MIN_RATE)
                branch = self._add_branch(step, parent, gate.scores, gate.classes, rate)
            self.step_branches[name] = StepBranches(parent, branch)
        output = branch
        for window in self._step_graph.flow.windows:
            if window.step == step:
                rate = self.rates[branch] / window.stride
                output = self._add_branch(window.output, branch, window.output, (0,), rate)
        self.step_branches[step] = StepBranches(branch, output)

    def _add_branch(
        self, name: str, parent: str, scores: str, classes: tuple[int, ...], rate: float
    ) -> str:
        self.rates[name] = min(rate, self.rates[parent])
        self._paths[name], self._children[name] = (*self._paths[parent], len(self.rates)), {}
        for index in dict.fromkeys(classes):
            self._children[parent].setdefault(scores, {}).setdefault(index, []).append(name)
        return name

    def _uniform_rate(self, gate: Gate, scores: str, parent_rate: float) -> float:
        """Return the gate's rate if all classes without a known rate are equally likely."""
        known = {
            index: self._summary.rates[other.step] / len(set(other.classes))
            for other in self._step_graph.gates.values()
            if other.scores == scores and other.step in self._summary.rates
            for index in other.classes
        }
        producer, _, tensor = scores.partition(".")
        shape = self._steps[producer].tensors[tensor].typical_shape
        unknown_count = max(1, math.prod(shape[1:] or shape) - len(known))
        class_rate = max(0.0, parent_rate - sum(known.values())) / unknown_count
        return sum(known.get(index, class_rate) for index in set(gate.classes))


def typical_tensors(steps: Iterable[StepSummary], step_graph: StepGraph) -> dict[str, SizedTensor]:
    """Return the steps' measured inputs and outputs by tensor id. Unread inputs are missing."""
    sizes: dict[str, SizedTensor] = {}
    for step in steps:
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
