"""Planning for steps that only some requests reach."""

import itertools
import math
import random

import pytest
from msgspec.structs import replace

from shardpipe.api.flow import Gate
from shardpipe.api.plan import TRUNK
from shardpipe.api.summary import PipelineSummary, StepSignature, StepSummary
from shardpipe.api.tensor import SizedTensor, TensorType
from shardpipe.errors import InputError
from shardpipe.planner.cost.estimate import estimate
from shardpipe.planner.cost.objective import Objective
from shardpipe.planner.cost.problem import Problem
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layer_chain import LayerChain
from shardpipe.planner.model.layout import Placement
from shardpipe.planner.model.shard_candidates import RewriteCache
from shardpipe.planner.planner import make_plan
from shardpipe.spec.dag import build_step_graph
from shardpipe.spec.validation import ordered_steps, parse_spec
from shardpipe.splits.split import Segment
from shardpipe.units import MIB
from tests.support.summaries import SPEED, cluster_of, step_summary

CLASSES = 4


def model(name, seconds, parent=None, classes=None, *, mib=1, size=4000, **fields):
    """A step of one layer, which reads its parent's features and makes features and scores."""
    step = {"name": name, "model": {"uri": "m.onnx"}, **fields}
    if parent:
        step["inputs"] = {"t0": parent if "." in parent else f"{parent}.t1"}
    if classes:
        step["when"] = {"argmax": f"{parent}.scores", "in": classes}
    plain = step_summary([seconds], [mib], name=name, tensor_bytes=size)
    scores = SizedTensor(TensorType("scores", "FP32", (1, CLASSES)), (1, CLASSES), 4 * CLASSES)
    signature = plain.signature
    return step, replace(
        plain,
        signature=replace(
            signature,
            inputs=(TensorType("t0", "UINT8", None),),
            outputs=(*signature.outputs, scores.type),
        ),
        layers=(replace(plain.layers[0], outputs=("t1", "scores")),),
        tensors=plain.tensors | {"scores": scores},
    )


def window(name, parent, stride):
    x, y = (SizedTensor(TensorType(n, "UINT8", None), (4000,), 4000) for n in "xy")
    step = {"name": name, "op": "window", "size": 1, "stride": stride, "inputs": {"x": parent}}
    return step, StepSummary(
        name, StepSignature(None, (x.type,), (y.type,)), (), {"x": x, "y": y}, {}
    )


def pipeline(*steps, measured=None, **fields):
    outputs = {step["name"]: f"{step['name']}.scores" for step, _ in steps if "model" in step}
    spec = parse_spec({"steps": [step for step, _ in steps], "outputs": outputs, **fields})
    summaries = {summary.name: summary for _, summary in steps}
    ordered = tuple(summaries[step.name] for step in ordered_steps(spec))
    return spec, PipelineSummary(ordered, SPEED, measured or {})


def planned(*steps, nodes=1, memory_mib=1000, **fields):
    cluster = cluster_of([1] * nodes, memory_mib)
    return make_plan(*pipeline(*steps, **fields), cluster, fallbacks=False)


def chain_of(spec, summary):
    return LayerChain(
        summary, build_step_graph(spec, {step.name: step.signature for step in summary.steps})
    )


def holders(plan, step):
    stages = (stage for stage in plan.stages if any(s.step == step for s in stage.shards))
    return {node for stage in stages for replica in stage.replicas for node in replica.members}


def two_levels(**rates):
    shape = [("a", "root", [0]), ("b", "root", [1, 2, 3]), ("a1", "a", [0, 1]), ("a2", "a", [2])]
    shape += [("b1", "b", [0]), ("b2", "b", [1, 2, 3])]
    given = {name: {"rate": rate} for name, rate in rates.items()}
    return model("root", 1), *(model(n, 1, *rest, **given.get(n, {})) for n, *rest in shape)


def test_without_rates_every_class_is_equally_likely():
    assert planned(*two_levels()).rates == pytest.approx(
        {"a": 1 / 4, "b": 3 / 4, "a1": 1 / 8, "a2": 1 / 16, "b1": 3 / 16, "b2": 9 / 16}
    )


def test_a_stated_rate_leaves_the_rest_to_the_other_classes_and_bounds_those_below():
    rates = planned(*two_levels(a=0.7, b1=0.9)).rates
    assert (rates["a"], rates["b"], rates["a1"]) == pytest.approx((0.7, 0.3, 0.35))
    assert rates["b1"] == pytest.approx(rates["b"])


def test_a_rate_that_was_measured_overrides_the_stated_one():
    assert planned(*two_levels(a=0.7), measured={"a": 0.1}).rates["a"] == 0.1


def test_throughput_is_for_the_mean_request_and_latency_for_the_slowest_path():
    steps = model("root", 1), model("a", 8, "root", [0]), model("b", 2, "root", [1, 2, 3])
    plan = planned(*steps)
    assert 1 / plan.predicted.throughput == pytest.approx(1 + 8 / 4 + 2 * 3 / 4, rel=0.01)
    assert plan.predicted.latency_seconds == pytest.approx(1 + 8, rel=0.01)
    assert plan.nodes[0].branch_seconds == pytest.approx({TRUNK: 1, "a": 8, "b": 2}, rel=0.01)
    assert planned(*steps, maxLatency="9.1s").predicted == plan.predicted
    with pytest.raises(InputError, match=r"lowest latency on these nodes is 9\.0"):
        planned(*steps, maxLatency="8s")


def test_branches_that_share_a_class_add_up():
    heads = [model(n, 2, "root", classes) for n, classes in (("a", [0, 1]), ("b", [1]), ("c", [2]))]
    plan = planned(model("root", 1), *heads, model("always", 4, "root"))
    assert plan.predicted.latency_seconds == pytest.approx(1 + 2 + 2 + 4, rel=0.01)


def test_the_slowest_path_depends_on_the_speed_of_its_nodes():
    steps = model("root", 1), model("a", 3, "root", [0]), model("b", 2, "root", [1])
    chain, cluster = chain_of(*pipeline(*steps)), ClusterIndex(cluster_of([1, 0.1], 1000))
    last = len(chain) - 1
    stages = Placement(0, last, (0,)), Placement(last, last + 1, (1,))
    segments = tuple(Segment(at, at + 1, (int(at == last),)) for at in range(len(chain)))
    for layout in (stages, (Placement(0, last + 1, (0, 1), segments=segments),)):
        found = estimate(RewriteCache(chain), cluster, layout)
        assert found.latency_seconds == pytest.approx(1 + 2 / 0.1, rel=0.01)


@pytest.mark.parametrize(("busy", "rare"), ["ab", "ba"])
def test_the_busy_branch_is_replicated(busy, rare):
    heads = (model(name, 1, "root", [index], mib=100) for index, name in enumerate("ab"))
    measured = {busy: 0.75, rare: 0.2}
    plan = planned(model("root", 0.01), *heads, nodes=4, memory_mib=200, measured=measured)
    assert (len(holders(plan, busy)), len(holders(plan, rare))) == (3, 1)
    assert plan.predicted.throughput == pytest.approx(4, rel=0.05)


def test_rare_branches_share_a_node():
    heads = [model(name, 1, "root", [index], rate=0.1) for index, name in enumerate("abc")]
    plan = planned(model("root", 0.3), *heads, nodes=2, splits=["pipeline"])
    assert holders(plan, "a") == holders(plan, "b") == holders(plan, "c") != holders(plan, "root")


def test_memory_is_for_every_branch_however_rare_but_the_runtime_counts_once():
    heads = [model(name, 1, "root", [index], mib=50, rate=0) for index, name in enumerate("abcd")]
    (node,) = planned(model("root", 1), *heads).nodes
    assert 60 + 200 < node.memory_bytes / MIB < 60 + 200 + 25


def test_a_link_carries_only_the_chosen_branch():
    steps = model("root", 0.001, size=[1, 10**7]), model("a", 0.001, "root", [0], size=[10**7, 1])
    often, seldom = (
        planned(*steps, nodes=2, splits=["pipeline"], measured={"a": rate}) for rate in (1, 0.1)
    )
    assert seldom.predicted.throughput > 8 * often.predicted.throughput


def test_subtrees_stay_together_and_gates_stay_with_their_scores():
    plan = planned(*two_levels(), nodes=9, splits=["pipeline"])
    assert [[shard.step for shard in stage.shards] for stage in plan.stages] == [
        ["root", "a:when", "b:when"],
        ["a", "a1:when", "a2:when"],
        ["a1"],
        ["a2"],
        ["b", "b1:when", "b2:when"],
        ["b1"],
        ["b2"],
    ]
    assert not any(isinstance(stage.shards[0].program, Gate) for stage in plan.stages)


def test_a_step_after_a_window_runs_once_a_stride_and_after_what_feeds_the_window():
    steps = model("encoder", 1), window("recent", "encoder.t1", 5), model("head", 5, "recent.y")
    plan = planned(*steps)
    assert plan.rates == {"head": 0.2}
    assert plan.predicted.throughput == pytest.approx(1 / 2, rel=0.01)

    chain, cluster = chain_of(*pipeline(*steps)), ClusterIndex(cluster_of([1, 1], 1000))
    group = Placement(0, 2, (0, 1), segments=(Segment(0, 1, (0,)), Segment(1, 2, (1,))))
    found = estimate(RewriteCache(chain), cluster, (group,))
    assert found.latency_seconds == pytest.approx(6, rel=0.01)
    assert not chain.forks


def random_tree(rng):
    steps = [model("s0", rng.uniform(0.02, 0.2), mib=rng.uniform(5, 60))]
    for index in range(1, 5):
        parent, classes = f"s{rng.randrange(index)}", [index - 1]
        seconds, mib = rng.uniform(0.02, 0.4), rng.uniform(5, 60)
        steps.append(model(f"s{index}", seconds, parent, classes, mib=mib, size=200_000))
    return steps, {f"s{index}": rng.uniform(0.02, 0.5) for index in range(1, 5)}


def every_estimate(chain, cluster):
    rewrites, cuts = RewriteCache(chain), sorted(set(range(1, len(chain))) - chain.gates)
    objective = Objective("throughput", math.inf, frozenset(), len(cluster))
    problem = Problem(rewrites, cluster, objective)
    for count in range(1, len(cluster) + 1):
        for assignment in itertools.product(range(-1, count), repeat=len(cluster)):
            nodes = [tuple(n for n, h in enumerate(assignment) if h == s) for s in range(count)]
            for chosen in itertools.combinations(cuts, count - 1) if all(nodes) else ():
                stages = zip(itertools.pairwise((0, *chosen, len(chain))), nodes, strict=True)
                layout = tuple(problem.place(*span, held) for span, held in stages)
                yield from filter(None, [estimate(rewrites, cluster, layout)])


@pytest.mark.parametrize("seed", range(8))
def test_small_trees_are_within_two_percent_of_exhaustive_search(seed):
    rng = random.Random(seed)
    steps, measured = random_tree(rng)
    cluster = cluster_of([rng.choice([0.2, 0.5, 1]) for _ in range(4)], 190)
    every = list(
        every_estimate(chain_of(*pipeline(*steps, measured=measured)), ClusterIndex(cluster))
    )

    def predicted(**fields):
        return make_plan(
            *pipeline(*steps, measured=measured, **fields), cluster, fallbacks=False
        ).predicted

    fastest = max(every, key=lambda e: e.throughput)
    assert predicted().throughput >= 0.98 * fastest.throughput
    lowest = min(e.latency_seconds for e in every)
    assert predicted(objective="latency").latency_seconds <= 1.02 * lowest
    bound = math.ceil(1e3 * max(1.02 * lowest, (lowest + fastest.latency_seconds) / 2)) / 1e3
    bounded = predicted(maxLatency=f"{bound}s")
    assert bounded.latency_seconds <= bound
    assert bounded.throughput >= 0.98 * max(
        e.throughput for e in every if e.latency_seconds <= bound
    )
