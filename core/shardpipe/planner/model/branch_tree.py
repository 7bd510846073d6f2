"""The tree that conditions and windows make of the steps: how often each part runs, and with which.

A branch is the steps that run for the same requests. It is named for what starts it: a step with a
condition, or the output of a window.
"""

import graphlib
import math
from collections.abc import Mapping
from typing import NamedTuple

from shardpipe.api.flow import Gate
from shardpipe.api.plan import TRUNK
from shardpipe.api.summary import PipelineSummary, StepSummary
from shardpipe.spec.dag import StepGraph

LEAST_RATE = 0.001
"""A step that no request has been seen to reach is still not free."""

BranchProbabilities = Mapping[str, float]
"""How much each branch counts: its rate of use, or else 1 on some path and 0 off it."""


class Seat(NamedTuple):
    """The branch in which a step runs, and that in which its outputs exist."""

    runs: str
    gives: str


class BranchTree:
    def __init__(self, summary: PipelineSummary, step_graph: StepGraph) -> None:
        self.rates: dict[str, float] = {TRUNK: 1}
        """For each branch, the share of all requests that reach it."""
        self.seats: dict[str, Seat] = {}
        """For steps and gates."""
        self._steps = {step.name: step for step in summary.steps}
        self._known, self._wiring = summary.rates, step_graph
        self._gates = {gate.step: (name, gate) for name, gate in step_graph.gates.items()}
        self._lineages: dict[str, tuple[int, ...]] = {TRUNK: ()}
        self._choices: dict[str, dict[str, dict[int, list[str]]]] = {TRUNK: {}}
        """By branch, scores and class: the branches that are taken from there."""
        for step in self._steps:
            self._add(step)

    @property
    def is_branched(self) -> bool:
        return len(self.rates) > 1

    def in_order(self) -> tuple[StepSummary, ...]:
        """Each after those that feed it, and each subtree in one piece where that allows."""
        places = {s: (self._lineages[self.seats[s].runs], i) for i, s in enumerate(self._steps)}
        sorter = graphlib.TopologicalSorter({step: self._feeders(step) for step in self._steps})
        sorter.prepare()
        ready, ordered = set[str](), []
        while ready := ready | set(sorter.get_ready()):
            step = min(ready, key=places.__getitem__)
            ready.remove(step)
            sorter.done(step)
            ordered.append(self._steps[step])
        return tuple(ordered)

    def slowest_path(self, seconds: Mapping[str, float]) -> BranchProbabilities:
        """Of the branches that one row can take together, those whose `seconds` add up to most."""

        def below(branch: str) -> tuple[float, list[str]]:
            total, taken = seconds.get(branch, 0), [branch]
            for by_class in self._choices[branch].values():
                ways = {way: below(way) for way in set().union(*by_class.values())}
                for way in max(by_class.values(), key=lambda own: sum(ways[w][0] for w in own)):
                    total, taken = total + ways[way][0], taken + ways[way][1]
            return total, taken

        return dict.fromkeys(self.rates, 0) | dict.fromkeys(below(TRUNK)[1], 1)

    def _feeders(self, step: str) -> list[str]:
        name = self._gates[step][0] if step in self._gates else step
        makers = (wire.partition(".")[0] for wire in self._wiring.step_inputs[name].values())
        return [maker for maker in makers if maker in self._steps]

    def _add(self, step: str) -> None:
        """One that several branches feed counts as in the rarest, which errs on the safe side."""
        fed = runs = min(
            (self.seats[feeder].gives for feeder in self._feeders(step)),
            key=lambda branch: (self.rates[branch], -len(self._lineages[branch])),
            default=TRUNK,
        )
        if step in self._gates:
            name, gate = self._gates[step]
            if gate.scores:
                rate = self._known.get(step, self._even_share(gate, gate.scores, self.rates[fed]))
                runs = self._branch(step, fed, gate.scores, gate.classes, max(rate, LEAST_RATE))
            self.seats[name] = Seat(fed, runs)
        gives = runs
        for window in self._wiring.flow.windows:
            if window.step == step:
                rate = self.rates[runs] / window.stride
                gives = self._branch(window.output, runs, window.output, (0,), rate)
        self.seats[step] = Seat(runs, gives)

    def _branch(
        self, name: str, parent: str, scores: str, classes: tuple[int, ...], rate: float
    ) -> str:
        self.rates[name] = min(rate, self.rates[parent])
        self._lineages[name], self._choices[name] = (*self._lineages[parent], len(self.rates)), {}
        for index in dict.fromkeys(classes):
            self._choices[parent].setdefault(scores, {}).setdefault(index, []).append(name)
        return name

    def _even_share(self, gate: Gate, scores: str, reaching: float) -> float:
        """The classes that no known rate speaks for are equally likely."""
        spoken_for = {
            index: self._known[other.step] / len(set(other.classes))
            for other in self._wiring.gates.values()
            if other.scores == scores and other.step in self._known
            for index in other.classes
        }
        maker, _, tensor = scores.partition(".")
        shape = self._steps[maker].tensors[tensor].typical_shape
        open_classes = max(1, math.prod(shape[1:] or shape) - len(spoken_for))
        each = max(0.0, reaching - sum(spoken_for.values())) / open_classes
        return sum(spoken_for.get(index, each) for index in set(gate.classes))
