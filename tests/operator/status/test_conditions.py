"""Status and events, as a user reads them."""

from dataclasses import replace

import pytest
from msgspec import structs

from shardpipe.api.control import ROLLOUT_VERSION, Failure, GatewayState, Progress, Rollout, Survey
from shardpipe.api.status import NodeStatus, SourceStatus
from shardpipe.control.rollout_controller import RolloutReport
from shardpipe.planner.planner import make_plan
from shardpipe_operator.kube.models import Pipeline
from shardpipe_operator.status.conditions import StatusInputs, derive_status, status_events
from tests.support.kubernetes_values import pod
from tests.support.summaries import cluster_of, model_spec, summary_of

SERVING = NodeStatus("n0", "Serving", memory="70 MiB of 300 MiB")
LOST = NodeStatus("n1", "Lost", "it stopped answering heartbeats")
EDITED = Pipeline("lab", "net", "uid", generation=2)


@pytest.fixture(scope="module")
def steady():
    spec, survey = model_spec(), Survey(summary_of([0.1], [1]), cluster_of([1], 300))
    plan = make_plan(spec, survey.summary, survey.cluster)
    report = RolloutReport(
        rollout=Rollout(ROLLOUT_VERSION, 1, spec, {}, survey, plan),
        gateways={"gateway": GatewayState(ready=True)},
        settled=True,
        current=True,
        progress=None,
        failure=None,
        left_out={},
        needed=frozenset(),
        holding=False,
    )
    return StatusInputs(
        Pipeline("lab", "net", "uid"), spec, report, nodes=[SERVING], ready_gateways=2
    )


def after(steady, report=(), **inputs):
    before = derive_status(steady, None, "then")
    changed = replace(steady, report=replace(steady.report, **dict(report)), **inputs)
    status = derive_status(changed, before, "now")
    true = {condition.type for condition in status.conditions if condition.status == "True"}
    return status, true, [event.reason for event in status_events(before, status)]


def test_the_same_inputs_give_the_same_status_and_no_event(steady):
    status, true, reasons = after(steady)
    assert status == derive_status(steady, None, "then")
    assert (status.phase, true, reasons) == ("Ready", {"Ready", "Available"}, [])


@pytest.mark.parametrize(
    "pending",
    [
        {"report": {"current": False}},
        {"report": {"settled": False}},
        {"outdated": [pod("old", "n0")]},
    ],
)
def test_an_edit_is_not_ready_until_all_of_it_is_served(steady, pending):
    status, true, _ = after(steady, pipeline=EDITED, **pending)
    assert (status.phase, true) == ("Updating", {"Available", "Progressing"})
    assert {condition.observed_generation for condition in status.conditions} == {2}


def test_a_lost_node_degrades_a_pipeline_that_stays_ready(steady):
    status, true, reasons = after(steady, {"settled": False}, nodes=[SERVING, LOST])
    assert (status.phase, status.workers, reasons) == ("Degraded", "1/2", ["NodeLost"])
    assert {"Ready", "Degraded"} <= true
    assert status.condition("Ready").last_transition_time == "then"


def test_offloading_after_a_node_loss_is_degraded_even_if_that_node_was_deleted(steady):
    rollout = steady.report.rollout
    plan = structs.replace(rollout.plan, degraded_by=("n1",))
    report = {"rollout": structs.replace(rollout, plan=plan)}
    for nodes, reason in (([SERVING, LOST], "NodeLost"), ([SERVING], "Reloading")):
        status, true, _ = after(steady, report, nodes=nodes)
        assert (status.phase, status.reason) == ("Degraded", reason)
        assert true == {"Ready", "Available", "Degraded"}
        assert "Without n1, weights are reloaded from disk" in status.message


def test_too_few_nodes_name_the_figures_and_the_missing_node(steady):
    report = {"gateways": {}, "failure": Failure("doesNotFit", "It needs 500 MiB.")}
    status, true, reasons = after(steady, report, nodes=[SERVING, LOST], ready_gateways=0)
    assert (status.phase, true, reasons) == (
        "Unavailable",
        {"Degraded"},
        ["NodeLost", "DoesNotFit"],
    )
    assert status.message.startswith("It needs 500 MiB. n1: it stopped answering heartbeats.")


def test_not_fitting_is_not_reported_while_workers_are_starting(steady):
    report = {"failure": Failure("doesNotFit", "It needs 500 MiB.")}
    status, _, reasons = after(steady, report, nodes=[SERVING, NodeStatus("n1", "Starting")])
    assert (status.reason, reasons) == ("StartingWorkers", [])


def test_progress_changes_status_only_by_tenths(steady):
    reports = ({"progress": Progress("Downloading", done, 1000)} for done in range(1000))
    assert len({after(steady, report)[0].message for report in reports}) == 10


def test_a_failing_source_degrades_a_pipeline_and_frames_are_not_written_one_by_one(steady):
    def with_source(state, frames, message=""):
        source = SourceStatus("door", "n0", state, message, frames=frames)
        return after(steady, {"gateways": {"g": GatewayState(ready=True, sources=(source,))}})

    assert with_source("Capturing", 4100) == with_source("Capturing", 4999)
    status, true, reasons = with_source("Failing", 4100, "It is off.")
    assert (status.message, status.sources[0].frames) == ("Source door: It is off.", 4000)
    assert (true, reasons) == ({"Ready", "Available", "Degraded"}, ["SourceFailing"])
