"""The rules of the rollout controller, one by one. tests/simulation combines them."""

from msgspec.structs import replace

from shardpipe.api.cluster import Cluster, Node
from shardpipe.api.control import Failure, GatewayState, Rollout, Survey, SurveyRequest, WorkerState
from shardpipe.api.spec import Model, PipelineSpec
from shardpipe.control import rollout_machine as machine
from shardpipe.control.rollout_machine import Phase, RolloutState
from tests.support.plans import plan_of, shard, stage

OLD, NEW = (PipelineSpec(model=Model(uri=uri)) for uri in ("old.onnx", "new.onnx"))
WORKERS = {"a": "address"}
PLAN = plan_of(stage([shard("all", [".x"], ["y"])], "a"))
SURVEY = Survey(None, Cluster((Node("a", 1, 0, 0),), None))
SERVED = Rollout(1, 5, OLD, WORKERS, SURVEY, PLAN)
PLANNED = machine.Surveyed(SURVEY), machine.Planned(replace(SERVED, spec=NEW, generation=0))
BAD = Failure("input", "Bad.")


def observed(spec, *, hold=False, has_drifted=False, **fields):
    """One gateway, which serves SERVED unless `fields` say otherwise."""
    gateway = replace(GatewayState(ready=True, received=5, serving=5, plan_id=PLAN.id), **fields)
    return machine.Observed(spec, WORKERS, WORKERS, {"gateway": gateway}, hold, has_drifted)


def run(*events, state=None, now=0):
    """The state after the events, and the last event's commands."""
    state = state or RolloutState.adopting(SERVED)
    for event in events:
        state, commands = machine.step(state, event, now)
    return state, commands


def test_a_restarted_controller_adopts_what_is_running():
    state, commands = run(observed(OLD))
    assert (state.is_settled, commands) == (True, [])


def test_a_new_spec_is_surveyed_planned_pushed_and_then_confirmed():
    assert run(observed(NEW))[1] == [machine.PollSurvey(SurveyRequest(NEW, WORKERS))]
    assert run(observed(NEW), PLANNED[0])[1] == [machine.MakePlan(NEW, SURVEY, WORKERS)]
    state, [push] = run(observed(NEW), *PLANNED)
    assert (push.rollout.generation, state.served) == (6, SERVED)
    state, _ = run(observed(NEW, received=6, serving=6), state=state)
    assert (state.served, state.attempts[0].phase) == (push.rollout, Phase.SERVED)


def test_a_rollout_that_a_gateway_cannot_serve_is_rolled_back():
    state, _ = run(observed(NEW), *PLANNED, observed(NEW, received=6, failure=BAD))
    assert (state.pushed.spec, state.generation, state.attempts[0].failure) == (OLD, 7, BAD)


def test_while_a_spec_fails_the_served_one_follows_the_nodes():
    _, commands = run(observed(NEW), machine.Surveyed(SURVEY), machine.AttemptFailed(BAD))
    assert commands == []
    lost = observed(NEW, workers={"a": WorkerState(False, "silent")})
    _, commands = run(lost, machine.AttemptFailed(BAD))
    assert commands == [machine.PollSurvey(SurveyRequest(OLD, WORKERS))]


def test_a_failed_spec_is_retried_later_with_its_failure_still_in_view():
    failed, _ = run(observed(NEW), machine.AttemptFailed(BAD))
    assert run(observed(NEW), state=failed, now=120)[1] == []
    state, commands = run(observed(NEW), state=failed, now=121)
    assert commands == [machine.PollSurvey(SurveyRequest(NEW, WORKERS))]
    assert state.attempts[0].failure == BAD


def test_a_replan_that_changes_nothing_is_not_pushed():
    drifted = observed(OLD, has_drifted=True)
    state, commands = run(drifted, machine.Surveyed(SURVEY), machine.Planned(SERVED))
    assert (state.generation, state.is_settled, commands) == (5, True, [])


def test_a_generation_is_higher_than_any_that_a_gateway_has_seen():
    assert run(observed(NEW, received=40), *PLANNED)[0].generation == 41


def test_a_hold_is_pushed_as_a_generation_of_its_own():
    _, [push] = run(observed(OLD, hold=True))
    assert (push.rollout.generation, push.rollout.hold_seconds) == (6, machine.HOLD_SECONDS)
