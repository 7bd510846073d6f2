"""Why the page says that each plan came."""

from msgspec.structs import replace

from shardpipe.api.control import Rollout, Survey
from shardpipe_worker.gateway.status.snapshot import PlanHistory
from tests.support import scenes
from tests.support.summaries import cluster_of

SCENE = scenes.replicas(2)


def serve(history, plan_id, speeds=(1, 1), excluded=(), rates=(), **edits):
    survey = Survey(SCENE.summary, cluster_of(speeds, 500))
    workers = {node.name: node.name for node in survey.cluster.nodes}
    plan, spec = replace(SCENE.plan, id=plan_id, rates=dict(rates)), replace(SCENE.spec, **edits)
    rollout = Rollout(1, 1, spec, workers, survey, plan)
    change = history.record_plan(rollout, plan, excluded)
    return change and (change.cause, change.reason)


def test_each_change_names_its_cause():
    history = PlanHistory()
    assert serve(history, "a") == ("start", "This gateway's first plan.")
    assert serve(history, "a") is None
    history.record_loss("n1", "it fell silent")
    assert serve(history, "b", excluded={"n1"}) == ("loss", "Lost n1: it fell silent.")
    assert history.lost() == {"n1": "it fell silent"}
    assert serve(history, "c") == ("nodes", "n1 is back.")
    assert history.lost() == {}
    assert serve(history, "d", (1, 1, 1)) == ("nodes", "n2 joined.")
    slow = "n0 runs at 0.5 times its earlier speed."
    assert serve(history, "e", (0.5, 1, 1)) == ("measurements", slow)
    assert serve(history, "f", max_latency="1s") == (
        "spec",
        "The spec changed: maxLatency. n2 left.",
    )
    assert [change.plan_id for change in history.changes] == list("fedcba")


def test_a_shift_between_a_trees_branches_is_named():
    history = PlanHistory()
    serve(history, "a", rates={"cats": 0.5, "cars": 0.1})
    change = serve(history, "b", rates={"cats": 0.8, "cars": 0.1})
    assert change == ("measurements", "Step cats now takes 80% of requests.")


def test_a_lost_node_without_a_worker_is_forgotten_after_an_hour():
    now = 0
    history = PlanHistory(lambda: now)
    serve(history, "a")
    history.record_loss("n1", "it fell silent")
    serve(history, "b", speeds=(1,))
    assert "n1" in history.lost()
    now = 3601
    assert not history.lost()
