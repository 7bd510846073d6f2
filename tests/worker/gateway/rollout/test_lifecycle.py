"""The rules of the plan life cycle, one by one. tests/simulation combines them."""

from msgspec.structs import replace

from shardpipe.api.control import Rollout
from shardpipe.errors import InputError
from shardpipe_worker.gateway.rollout import lifecycle as lc
from shardpipe_worker.gateway.rollout.lifecycle import PlanPhase
from shardpipe_worker.losses import Losses
from tests.support.plans import plan_of, shard, stage

WHOLE = [shard("all", [".x"], ["y"])]
PLAN, FALLBACK = plan_of(stage(WHOLE, "a", "b")), plan_of(stage(WHOLE, "b"))
FIRST = Rollout(1, 1, None, {"a": "a", "b": "b"}, None, PLAN)
SECOND = replace(FIRST, generation=2, plan=FALLBACK)
LOSS = lc.LossesReported(Losses({"a": "silent"}))
STARTUP = lc.RolloutReceived(FIRST), lc.PlanSelected(PLAN), lc.Loaded(True), lc.WarmedUp()


def run(*events, state=None, now=0):
    """The state after the events, and the last event's commands."""
    state = state or lc.PlanState()
    for event in events:
        state, commands = lc.step(state, event, now)
    return state, commands


def test_a_first_rollout_is_ready_only_after_its_warm_up():
    states = [run(*STARTUP[: count + 1])[0] for count in range(len(STARTUP))]
    assert [state.phase.name for state in states] == [
        "SELECTING",
        "LOADING",
        "WARMING_UP",
        "SERVING",
    ]
    assert [state.unready_reason for state in states] == ["The pipeline is starting."] * 3 + [None]


def test_a_rollout_of_no_higher_generation_is_ignored():
    assert run(*STARTUP, lc.RolloutReceived(FIRST)) == (run(*STARTUP)[0], [])


def test_a_loss_selects_a_fallback_which_needs_no_warm_up():
    _, commands = run(*STARTUP, LOSS)
    assert commands == [lc.RecordLoss("a", "silent"), lc.SelectPlan(FIRST, {"a": "silent"}, ())]
    _, commands = run(*STARTUP, LOSS, lc.PlanSelected(FALLBACK), lc.Loaded(True))
    assert commands == [lc.Serve(FIRST, FALLBACK)]


def test_a_known_loss_does_not_interrupt_the_fallback():
    state, commands = run(*STARTUP, LOSS, lc.PlanSelected(FALLBACK), LOSS)
    assert (state.phase, commands) == (PlanPhase.LOADING, [])


def test_the_loss_of_an_idle_node_loads_nothing():
    assert run(*STARTUP, LOSS, lc.PlanSelected(PLAN))[1] == [lc.Serve(FIRST, PLAN)]


def test_a_new_rollout_forgets_the_losses():
    _, commands = run(*STARTUP, LOSS, lc.RolloutReceived(SECOND))
    assert commands == [lc.Watch(SECOND), lc.SelectPlan(SECOND, {}, ())]


def test_a_plan_that_evicts_the_active_one_goes_on_loading():
    loading = *STARTUP, lc.RolloutReceived(SECOND), lc.PlanSelected(FALLBACK)
    state, commands = run(*loading, lc.DeploymentBroken(is_active=True))
    assert (state.phase, state.is_active, commands) == (PlanPhase.LOADING, False, [])


def test_a_rollout_that_fails_gives_way_to_the_served_one():
    state, commands = run(*STARTUP, lc.RolloutReceived(SECOND), lc.PlanFailed(InputError("Bad.")))
    assert commands == [lc.Watch(FIRST), lc.SelectPlan(FIRST, {}, ())]
    assert (state.failure.message, state.unready_reason) == ("Bad.", None)


def test_a_first_rollout_that_fails_leaves_the_gateway_idle():
    state, _ = run(*STARTUP[:2], lc.PlanFailed(InputError("Bad.")))
    assert (state.phase, state.unready_reason) == (PlanPhase.IDLE, "Bad.")


def test_a_served_rollout_that_fails_refuses_requests_and_is_retried():
    state, commands = run(*STARTUP, LOSS, lc.PlanFailed(InputError("Bad.")))
    assert commands == [lc.RefuseWaiting("Bad."), lc.StartTimer(1)]
    assert run(lc.TimerExpired(frozenset(), False), state=state)[0].phase is PlanPhase.SELECTING


def test_requests_are_held_for_the_rollouts_hold_time_and_then_refused():
    held = lc.RolloutReceived(replace(FIRST, hold_seconds=300))
    broken = lc.DeploymentBroken(is_active=True)
    state, _ = run(held, *STARTUP[1:], LOSS, broken, lc.NoPlanFits("Too few.", False))
    tick = lc.TimerExpired(frozenset("b"), False)
    assert run(tick, state=state, now=299)[0].unready_reason is None
    assert lc.RefuseWaiting("Too few.") in run(tick, state=state, now=300)[1]


def test_while_no_plan_fits_a_node_is_used_as_soon_as_it_answers():
    waiting = *STARTUP, LOSS, lc.NoPlanFits("Too few.", False)
    assert run(*waiting, lc.TimerExpired(frozenset("ab"), False))[1] == [
        lc.SelectPlan(FIRST, {}, ())
    ]


def test_while_no_plan_fits_a_failed_link_is_tried_again_after_a_while():
    cut = lc.LossesReported(Losses({}, frozenset([("a", "b")])))
    state, _ = run(*STARTUP, cut, lc.NoPlanFits("Too few.", False))
    tick = lc.TimerExpired(frozenset("ab"), False)
    phases = [run(tick, state=state, now=now)[0].phase for now in (4, 6)]
    assert phases == [PlanPhase.WAITING_FOR_NODES, PlanPhase.SELECTING]


def test_only_a_change_in_motion_selects_again():
    state, commands = run(*STARTUP, lc.MotionChanged(("door",)))
    assert commands == [lc.SelectPlan(FIRST, {}, ("door",))]
    assert run(lc.MotionChanged(("door",)), state=state)[1] == []
