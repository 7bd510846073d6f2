"""Seeded schedules of faults and edits under the real operator, with requests all the while."""

import asyncio
import logging
import random
from functools import partial

import pytest

from shardpipe.api.spec import KIND
from shardpipe.errors import UnavailableError
from shardpipe.units import parse_bytes
from shardpipe_operator.controllers.desired_spec import parse_cluster_spec
from shardpipe_operator.controllers.state_machine import ReconcilerPhase
from shardpipe_operator.kube.models import Pod
from tests.simulation.clock import simulate
from tests.simulation.kubernetes import PIPELINE, OperatorKilled, SimulatedKubernetes
from tests.simulation.seeded import first_seeds, start_faults
from tests.simulation.workers import STAGES, UNFETCHABLE, UNLOADABLE, spec_of

SCHEDULES, PER_TEST = 300, 50
_QUIET_SECONDS = 32
"""Longer than the time between two resyncs."""
_SETTLE_SECONDS = 600
"""Enough for the longest backoff of a node or a pod, and for the retry of a rejected spec."""
_SMALL_NODE = "1150Mi"
"""Too small for two workers, so that a worker is replaced in place."""
_OWNED = [
    ("Service", PIPELINE),
    ("Deployment", f"{PIPELINE}-gateway"),
    ("Secret", f"{PIPELINE}-key"),
    ("ConfigMap", f"{PIPELINE}-rollout"),
    ("NetworkPolicy", f"{PIPELINE}-worker"),
    ("PodDisruptionBudget", f"{PIPELINE}-worker"),
]


@pytest.fixture(autouse=True)
def only_errors_logged():
    logging.disable(logging.WARNING)
    yield
    logging.disable(logging.NOTSET)


class Schedule:
    """A pipeline under the operator, and the faults and edits that can happen to it.

    Each fault returns the function that undoes it.
    """

    def __init__(self, cluster, seed, node_memory=None):
        self.cluster, self.api, self.rng = cluster, cluster.api, random.Random(seed)
        self.nodes = [f"node-{n}" for n in range(self.rng.randint(STAGES + 1, STAGES + 2))]
        node_memory = node_memory or self.rng.choice([_SMALL_NODE, "2Gi"])
        for node in self.nodes:
            cluster.add_node(node, node_memory)
        self.max_nodes = self.rng.choice([len(self.nodes), STAGES + 1])
        self.versions, self.memory, self.replicas = [1], "600Mi", self.rng.randint(1, 2)
        self.image, self.history = "shardpipe:1", []
        self.apply()
        cluster.start_operator(self.image)

    def spec(self):
        return {
            "model": {"uri": spec_of(self.versions[-1]).model.uri},
            "nodes": {"memory": self.memory, "max": self.max_nodes},
            "gateway": {"replicas": self.replicas},
        }

    def apply(self, **fields):
        self.cluster.apply_pipeline(self.spec() | fields)
        return self.apply if fields else _nothing

    def send(self):
        if endpoints := self.cluster.endpoints():
            self.cluster.send(self.rng.choice(endpoints))

    def is_ready(self):
        pipeline = self.cluster.pipeline
        status, generation = pipeline.get("status", {}), pipeline["metadata"]["generation"]
        return (status.get("phase"), status.get("observedGeneration")) == ("Ready", generation)

    async def settle(self, quiet_seconds=_QUIET_SECONDS):
        """Wait until the pipeline has been Ready for `quiet_seconds`, without a single write."""
        quiet, writes = 0, None
        for _ in range(_SETTLE_SECONDS):
            earlier, writes = writes, len(self.api.writes())
            quiet = quiet + 1 if self.is_ready() and writes == earlier else 0
            if quiet > quiet_seconds:
                return
            if quiet < 2:
                self.send()
            await asyncio.sleep(1)
        status, writes = self.cluster.pipeline.get("status"), self.api.writes()[-5:]
        raise AssertionError(f"It does not settle: {status}. The last writes: {writes}")

    async def run_faults(self, faults):
        """Start each fault within ten seconds, and undo it after up to twenty more."""
        rng = self.rng
        runs = start_faults(faults, rng, self.history, within_seconds=10, max_seconds=20)
        while not runs.done():
            self.send()
            await asyncio.sleep(rng.uniform(0, 1.5))
        await runs

    def lose_node(self):
        nodes = [node for node in self.nodes if node not in self.cluster.down_since]
        self.cluster.disconnect_node(node := self.rng.choice(nodes))
        return partial(self.cluster.reconnect_node, node, reboot=self.rng.random() < 0.5)

    def cordon_node(self):
        cordon = partial(self.api.patch, "Node", self.rng.choice(self.nodes))
        cordon(spec={"unschedulable": True})
        return partial(cordon, spec={"unschedulable": False})

    def kill_pod(self):
        """Its container crashes, or the kubelet evicts it, or a user deletes it."""
        cluster = self.cluster
        running = [
            name
            for name, container in cluster.containers.items()
            if container.process and container.node not in cluster.down_since
            if ("Pod", name) in self.api.objects
        ]
        if running:
            name, how = self.rng.choice(running), self.rng.choice(["crash", "evict", "delete"])
            self.history.append(f"{how} {name}")
            if how == "crash":
                cluster.kill_container(cluster.containers[name], {"exitCode": 137})
            else:
                (cluster.evict if how == "evict" else self.api.terminate_pod)(name)
        return _nothing

    def apply_new_model(self):
        self.versions.append(self.versions[-1] + 1)
        return self.apply()

    def resize_workers(self):
        self.memory = "650Mi" if self.memory == "600Mi" else "600Mi"
        return self.apply()

    def scale_gateways(self):
        self.replicas = 3 - self.replicas
        return self.apply()

    def apply_bad_spec(self):
        model = self.spec()["model"]
        edits = [
            {"model": {"uri": spec_of(UNFETCHABLE).model.uri}},
            {"model": {"uri": spec_of(UNLOADABLE).model.uri}},
            {"model": {"uri": "/a/local/path.onnx"}},
            {"model": model | {"tokenSecret": {"name": "missing"}}},
            {"nodes": {"memory": "64Gi"}},
            {"nodes": {"memory": self.memory, "max": STAGES - 1}},
        ]
        self.history.append(edit := self.rng.choice(edits))
        return self.apply(**edit)

    def stop_api_server(self):
        self.api.is_down = True
        return partial(setattr, self.api, "is_down", False)

    def refuse_writes(self):
        self.history.append(kind := self.rng.choice(["Pod", "Event", *dict(_OWNED)]))
        self.api.refused_kinds.add(kind)
        return partial(self.api.refused_kinds.discard, kind)

    def interrupt_a_pass(self):
        """One of the operator's next calls fails, or the operator is killed as it makes it."""
        error = self.rng.choice([UnavailableError("The call timed out."), OperatorKilled()])
        self.api.planned_errors[len(self.api.calls) + self.rng.randrange(20)] = error
        return self.api.planned_errors.clear

    def delete_owned_object(self):
        self.history.append(owned := self.rng.choice(_OWNED))
        self.api.remove(*owned)
        return _nothing

    def restart_operator(self):
        self.cluster.stop_operator()
        return lambda: self.cluster.start_operator(self.image)

    def upgrade(self):
        self.image += "+"
        self.cluster.start_operator(self.image)
        return _nothing


def _nothing():
    pass


async def run_schedule(seed):
    with SimulatedKubernetes() as cluster:
        schedule = Schedule(cluster, seed)
        losses = [schedule.lose_node, schedule.cordon_node, schedule.kill_pod]
        changes = [
            schedule.apply_new_model,
            schedule.resize_workers,
            schedule.scale_gateways,
            schedule.apply_bad_spec,
            schedule.stop_api_server,
            schedule.refuse_writes,
            schedule.interrupt_a_pass,
            schedule.delete_owned_object,
            schedule.restart_operator,
            schedule.upgrade,
        ]
        # A third of the schedules lose nothing, a third one node or pod, and a third up to three.
        rng, kind = schedule.rng, seed % 3
        faults = rng.choices(losses, k=rng.randint(2, 3) if kind == 2 else kind)
        faults += rng.choices(changes, k=rng.randint(1, 3))
        try:
            await schedule.settle(quiet_seconds=0)
            await schedule.run_faults(faults)
            await schedule.settle()
            await check_steady_state(schedule)
            cluster.check_answers(schedule.versions)
            refusals = cluster.refusals()
            assert kind == 2 or not refusals, f"Enough nodes were left, yet: {refusals[0]}"
        except Exception as error:
            error.add_note(f"After {schedule.history}")
            raise


async def check_steady_state(schedule):
    """The pods and objects are what the spec asks for, and every gateway serves what is stored."""
    cluster, objects = schedule.cluster, schedule.api.objects
    assert cluster.reconciler.state.phase is ReconcilerPhase.STEADY
    assert [owned for owned in _OWNED if owned not in objects] == []
    workers = [Pod.parse(pod) for pod in cluster.pods("worker")]
    assert len(workers) == len({pod.node for pod in workers}) == schedule.max_nodes
    assert {(pod.ready, pod.requests.memory_bytes) for pod in workers} == {
        (True, parse_bytes(schedule.memory))
    }
    assert {pod["spec"]["containers"][0]["image"] for pod in cluster.pods("worker")} == {
        schedule.image
    }
    budget = objects["PodDisruptionBudget", f"{PIPELINE}-worker"]
    assert budget["spec"]["minAvailable"] == len(workers)

    stored, gateways = cluster.stored_rollout(), cluster.endpoints()
    assert stored.spec == parse_cluster_spec(schedule.spec())
    assert stored.workers == {pod.node: pod.address for pod in workers}
    assert len(gateways) == len(cluster.running_gateways()) == schedule.replicas
    assert {gateway.state().serving for gateway in gateways} == {stored.generation}
    answers = await asyncio.wait_for(asyncio.gather(*map(cluster.send, gateways)), 5)
    assert {answer["y"][-1] for answer in answers} == {schedule.versions[-1]}


@pytest.mark.parametrize("first", first_seeds(SCHEDULES, PER_TEST))
def test_every_request_is_answered_once_and_the_operator_settles(first, caplog):
    for seed in range(first, first + PER_TEST):
        try:
            simulate(run_schedule(seed))
            # The reconciler logs an unexpected exception, and carries on.
            assert not [record for record in caplog.records if record.exc_info]
        except Exception as error:
            error.add_note(f"Seed {seed}")
            raise


def scenario(test):
    """Run a test on a Ready pipeline of three small nodes, in virtual time."""

    async def run():
        with SimulatedKubernetes() as cluster:
            schedule = Schedule(cluster, seed=1, node_memory=_SMALL_NODE)
            assert len(schedule.nodes) == STAGES + 1
            await schedule.settle()
            await test(schedule)

    def run_in_virtual_time():
        simulate(run())

    return run_in_virtual_time


async def send_for(schedule, seconds):
    for _ in range(round(seconds * 4)):
        schedule.send()
        await asyncio.sleep(0.25)


@scenario
async def test_a_restarted_operator_writes_nothing(schedule):
    writes = schedule.api.writes()
    schedule.cluster.start_operator(schedule.image)
    await schedule.settle()
    assert schedule.api.writes() == writes


@scenario
async def test_an_idle_operator_only_reads_its_own_objects_once_per_resync(schedule):
    schedule.api.calls.clear()
    await asyncio.sleep(30)
    calls = schedule.api.calls
    assert {verb for verb, _, _ in calls} == {"get"}
    assert len(calls) == len(set(calls))


@scenario
async def test_a_deleted_pipeline_ends_its_reconciler_without_a_write(schedule):
    writes = schedule.api.writes()
    schedule.api.remove(KIND, PIPELINE)
    await asyncio.sleep(2)
    assert schedule.cluster.reconciler.state.phase is ReconcilerPhase.DELETED
    assert schedule.api.writes() == writes


@scenario
async def test_a_drain_waits_while_the_other_nodes_cannot_hold_the_model(schedule):
    for node in schedule.nodes[1:]:
        schedule.api.patch("Node", node, spec={"unschedulable": True})
    await send_for(schedule, 30)
    await asyncio.sleep(5)
    assert len(schedule.cluster.pods("worker")) >= STAGES
    assert schedule.cluster.check_answers(schedule.versions) == []


@scenario
async def test_requests_wait_while_a_worker_that_the_model_needs_is_replaced(schedule):
    schedule.max_nodes = STAGES
    schedule.apply()
    await schedule.settle()
    schedule.api.patch("Node", schedule.nodes[-1], spec={"unschedulable": True})
    schedule.resize_workers()
    await send_for(schedule, 30)
    await schedule.settle()
    await check_steady_state(schedule)
    assert schedule.cluster.check_answers(schedule.versions) == []


@pytest.mark.xfail(strict=True, raises=AssertionError, reason="It stops all the workers.")
@scenario
async def test_a_refused_replacement_stops_no_further_worker(schedule):
    schedule.api.refused_kinds.add("Pod")
    schedule.resize_workers()
    await send_for(schedule, 60)
    assert len(schedule.cluster.pods("worker")) == STAGES


@pytest.mark.xfail(strict=True, raises=AssertionError, reason="The restart releases the hold.")
@scenario
async def test_requests_still_wait_for_a_replacement_after_the_operator_restarts(schedule):
    cluster = schedule.cluster
    schedule.cordon_node()
    await send_for(schedule, 10)
    schedule.resize_workers()
    schedule.api.calls.clear()
    async with asyncio.timeout(60):
        while not any(verb == "delete" for verb, _, _ in schedule.api.calls):
            await send_for(schedule, 0.25)
    cluster.start_operator(schedule.image)
    await send_for(schedule, 30)
    await asyncio.sleep(5)
    assert cluster.refusals() == []
