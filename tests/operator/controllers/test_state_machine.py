"""The reconciler's rules, one pass at a time."""

import msgspec
import pytest

from shardpipe.api.status import PipelineStatus
from shardpipe_operator.controllers.desired_spec import DesiredSpec
from shardpipe_operator.controllers.state_machine import (
    Action,
    ActionResult,
    PipelineRead,
    ReconcilerPhase,
    ReconcilerState,
    RolloutStepped,
    Sleep,
    SpecResolved,
    StatusWritten,
    WriteRefused,
    step,
)
from shardpipe_operator.manifests.references import PodAccess
from shardpipe_operator.status.conditions import Cause
from tests.support.summaries import model_spec

INVALID = Cause("InvalidSpec", "It has no model.")
RESYNC = ["RESOLVE_SPEC", "APPLY_OBJECTS"]
ROLL_OUT = ["STEP_ROLLOUT", "STORE_ROLLOUT", "RECONCILE_GATEWAYS"]
CONVERGE = [*ROLL_OUT, "RECONCILE_WORKERS", "WRITE_STATUS"]


def resolved(generation=1, problem=None, has_spec=True):
    spec = model_spec() if has_spec else None
    return SpecResolved(DesiredSpec(generation, spec, PodAccess(), PodAccess(), problem))


def stepped(**changes):
    return msgspec.structs.replace(RolloutStepped(True, True, True, False), **changes)


def written(phase, reason="Serving"):
    return StatusWritten(PipelineStatus(1, phase, reason, "", (), "", "", ""))


class Machine:
    def __init__(self):
        self.state = ReconcilerState(started_at=0)

    def run_pass(self, now, **events):
        """Return the names of a pass's actions. `events` overrides what each action reports."""
        defaults = {"resolve_spec": resolved(), "step_rollout": stepped()}
        events, actions = {"read_pipeline": PipelineRead(1), **defaults, **events}, []
        while True:
            event = events.get(self.state.action.name.lower(), ActionResult.DONE)
            self.state, self.commands = step(self.state, event, now)
            if len(self.commands) != 1:
                return actions
            actions.append(self.commands[0].name)


@pytest.fixture
def steady():
    machine = Machine()
    actions = machine.run_pass(0, write_status=written("Ready"))
    assert actions == [*RESYNC, *CONVERGE, "RECORD_EVENTS", "SPREAD_GATEWAYS"]
    machine.run_pass(3)
    assert machine.state.phase is ReconcilerPhase.STEADY
    return machine


def test_a_steady_pipeline_resyncs_every_30_seconds_and_on_an_edit(steady):
    assert steady.run_pass(32) == [*CONVERGE, "SPREAD_GATEWAYS"]
    assert steady.commands == (Sleep(0.1), Sleep(1, until_woken=True), Action.READ_PIPELINE)
    assert steady.run_pass(33)[:2] == RESYNC
    assert steady.run_pass(34, read_pipeline=PipelineRead(2))[:2] == RESYNC


def test_a_rejected_model_is_resynced_every_3_seconds(steady):
    steady.run_pass(33, write_status=written("Degraded", "BadModel"))
    assert steady.state.phase is ReconcilerPhase.CONVERGING
    steady.run_pass(63)
    assert (steady.run_pass(65), steady.run_pass(66)) == (CONVERGE, RESYNC + CONVERGE)


def test_an_unusable_first_spec_only_gets_a_status():
    machine = Machine()
    actions = machine.run_pass(0, resolve_spec=resolved(problem=INVALID, has_spec=False))
    assert actions == ["RESOLVE_SPEC", "WRITE_STATUS"]
    assert (machine.state.phase, machine.state.problem) == (ReconcilerPhase.BLOCKED, INVALID)
    assert machine.run_pass(3) == RESYNC + CONVERGE


def test_an_unusable_edit_keeps_the_served_spec_and_leaves_the_deployment_alone(steady):
    actions = steady.run_pass(4, read_pipeline=PipelineRead(2), resolve_spec=resolved(2, INVALID))
    assert actions[:-1] == ["RESOLVE_SPEC", *CONVERGE]
    assert steady.state.problem == INVALID


def test_the_first_workers_wait_up_to_5_seconds_for_the_gateways_to_be_scheduled():
    machine, unscheduled = Machine(), stepped(has_workers=False, gateways_scheduled=False)
    assert "RECONCILE_WORKERS" not in machine.run_pass(4.9, step_rollout=unscheduled)
    assert machine.state.phase is ReconcilerPhase.WAITING_FOR_GATEWAYS
    assert "RECONCILE_WORKERS" in machine.run_pass(5, step_rollout=unscheduled)
    undeployed = stepped(has_workers=False, gateways_deployed=False)
    assert "RECONCILE_WORKERS" not in machine.run_pass(60, step_rollout=undeployed)


def test_only_the_rollout_is_stepped_for_2_seconds_after_an_api_failure(steady):
    assert steady.run_pass(4, store_rollout=ActionResult.API_UNAVAILABLE) == ROLL_OUT[:2]
    assert steady.run_pass(5.9) == ["STEP_ROLLOUT"]
    assert steady.run_pass(6)[:-1] == CONVERGE


def test_a_refusal_is_reported_until_a_resync_completes(steady):
    steady.run_pass(33, apply_objects=WriteRefused("Over quota."))
    assert steady.run_pass(35)[:-1] == CONVERGE
    assert steady.state.problem == Cause("Refused", "Over quota.")
    steady.run_pass(36)
    assert steady.state.problem is None


def test_no_status_is_written_while_a_gateway_is_in_doubt_or_an_edit_is_unread(steady):
    assert "WRITE_STATUS" not in steady.run_pass(4, step_rollout=stepped(gateway_in_doubt=True))
    unread = {"read_pipeline": PipelineRead(2), "resolve_spec": WriteRefused("No.")}
    assert "WRITE_STATUS" not in steady.run_pass(5, **unread)


def test_a_crash_ends_the_pass_and_a_deletion_ends_the_reconciler(steady):
    assert steady.run_pass(4, step_rollout=ActionResult.CRASHED) == ["STEP_ROLLOUT"]
    assert steady.commands[0] == Sleep(2.1)
    steady.run_pass(7, read_pipeline=ActionResult.PIPELINE_DELETED)
    assert (steady.state.phase, steady.commands) == (ReconcilerPhase.DELETED, ())
