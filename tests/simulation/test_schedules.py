"""Seeded schedules of losses, returns, rollouts and restarts, with requests all the while."""

import asyncio
import itertools
import logging
import random
from functools import partial

import pytest

from tests.simulation.clock import simulate
from tests.simulation.cluster import SimulatedCluster
from tests.simulation.seeded import first_seeds, start_faults
from tests.simulation.workers import STAGES, UNFETCHABLE, UNLOADABLE, spec_of

SCHEDULES, PER_TEST = 2000, 250
_STEP_SECONDS = 1.0
_SETTLE_SECONDS = 400
"""Enough for the longest backoff of a node, and for the retry of a spec that did not fit."""


@pytest.fixture(autouse=True)
def no_logs():
    logging.disable()
    yield
    logging.disable(logging.NOTSET)


class Schedule:
    """A pipeline, in the care of a controller, that meets a few overlapping faults."""

    def __init__(self, cluster, seed):
        self.cluster, self.rng = cluster, random.Random(seed)
        self.is_tight = self.rng.random() < 0.5
        self.addresses = (f"host-{number}" for number in itertools.count())
        self.workers = {}
        self.version, self.good_versions = 1, [1]
        self.controller, self.report = cluster.controller(), None
        self.history = []
        for number in range(self.rng.randint(STAGES + 1, STAGES + 2)):
            self.start_worker(f"node-{number}")
        for _ in range(self.rng.randint(1, 2)):
            cluster.start_gateway(next(self.addresses))

    def start_worker(self, node):
        self.workers[node] = next(self.addresses)
        self.cluster.start_worker(node, self.workers[node], tight=self.is_tight)

    def step(self):
        if self.controller:
            gateways = [gateway.address for gateway in self.cluster.running_gateways()]
            self.report = self.controller.step(spec_of(self.version), self.workers, gateways)

    def send(self):
        """Like a Service, send only to a gateway that is ready."""
        ready = [g for g in self.cluster.running_gateways() if not g.backend.unready_reason]
        if ready:
            self.cluster.send(self.rng.choice(ready))

    async def settle(self):
        for _ in range(round(_SETTLE_SECONDS / _STEP_SECONDS)):
            self.step()
            report = self.report
            is_whole = report.rollout and len(report.rollout.plan.nodes) == len(self.workers)
            if report.settled and report.current and is_whole and not report.left_out:
                return
            await asyncio.sleep(_STEP_SECONDS)
        raise AssertionError(f"It does not settle: {self.report}")

    async def run_faults(self, faults):
        """Start each fault within a few seconds, and undo it after a few more."""
        rng, loop = self.rng, asyncio.get_running_loop()
        runs = start_faults(faults, rng, self.history, within_seconds=4, max_seconds=5)
        while not runs.done():
            for _ in range(2):
                loop.call_later(rng.uniform(0, _STEP_SECONDS), self.send)
            self.step()
            await asyncio.sleep(_STEP_SECONDS)
        await runs

    def some_worker(self):
        return self.rng.choice(list(self.cluster.workers.values()))

    def kill_worker(self):
        """It comes back at the same address, as a container does, or at another, as a pod does."""
        worker = self.some_worker()
        worker.kill()
        if self.rng.random() < 0.5:
            del self.workers[worker.node]
            return partial(self.start_worker, worker.node)
        return partial(self.cluster.start_worker, worker.node, worker.address, tight=self.is_tight)

    def freeze_worker(self):
        address = self.some_worker().address
        self.cluster.network.isolate(address)
        return partial(self.cluster.network.restore, address)

    def cut_link(self):
        hosts = [*self.cluster.workers, *(one.address for one in self.cluster.running_gateways())]
        one = self.some_worker().address
        other = self.rng.choice([host for host in hosts if host != one] or ["nobody"])
        self.cluster.network.cut(one, other)
        return partial(self.cluster.network.restore, one, other)

    def isolate_gateway(self):
        address = self.rng.choice(list(self.cluster.gateways))
        self.cluster.network.isolate(address)
        return partial(self.cluster.network.restore, address)

    def restart_gateway(self):
        running, stored = self.cluster.running_gateways(), self.report.rollout
        if not running:
            return lambda: None
        self.rng.choice(running).kill()
        return partial(self.cluster.start_gateway, next(self.addresses), stored)

    def restart_controller(self):
        """The next one starts from the last rollout that was stored."""
        self.controller = None
        return lambda: setattr(
            self, "controller", self.cluster.controller("key", self.report.rollout)
        )

    def apply_new_model(self):
        self.version = self.good_versions[-1] + 1
        self.good_versions.append(self.version)
        return lambda: None

    def apply_bad_model(self):
        self.version = self.rng.choice([UNFETCHABLE, UNLOADABLE])
        return lambda: setattr(self, "version", self.good_versions[-1])


async def run_schedule(seed):
    with SimulatedCluster() as cluster:
        schedule = Schedule(cluster, seed)
        await schedule.settle()
        losses = [schedule.kill_worker, schedule.freeze_worker]
        changes = [
            schedule.restart_gateway,
            schedule.restart_controller,
            schedule.apply_new_model,
            schedule.apply_bad_model,
        ]
        rng, can_refuse = schedule.rng, seed % 2
        if can_refuse:
            losses += [schedule.cut_link, schedule.isolate_gateway]
            faults = rng.choices(losses, k=rng.randint(1, 3))
        else:
            faults = rng.choices(losses, k=len(schedule.workers) - STAGES)
        try:
            await schedule.run_faults(faults + rng.choices(changes, k=rng.randint(0, 2)))
            await schedule.settle()
            await check_steady_state(schedule)
            refusals = cluster.check_answers(schedule.good_versions)
            assert can_refuse or not refusals, "Enough nodes were left, yet a request failed."
        except Exception as error:
            error.add_note(f"Seed {seed}: {schedule.history}")
            raise


async def check_steady_state(schedule):
    """Every gateway answers from the latest model, and nothing is left over or changes."""
    cluster, rollout = schedule.cluster, schedule.report.rollout
    gateways = cluster.running_gateways()
    await asyncio.sleep(_STEP_SECONDS)
    answers = await asyncio.wait_for(asyncio.gather(*map(cluster.send, gateways)), 5)
    assert {answer["y"][-1] for answer in answers} == {schedule.version}
    await asyncio.sleep(_STEP_SECONDS)
    schedule.step()
    assert schedule.report.settled
    assert schedule.report.rollout.generation == rollout.generation
    assert schedule.report.needed == set(schedule.workers.values())
    for worker in cluster.workers.values():
        for gateway in gateways:
            held = [
                d
                for name, d in worker.deployments.items()
                if name.startswith(f"{gateway.address}/")
            ]
            assert [deployment.generation for deployment in held] == [rollout.generation]


@pytest.mark.parametrize("first", first_seeds(SCHEDULES, PER_TEST))
def test_every_request_is_answered_once_and_the_pipeline_settles(first):
    for seed in range(first, first + PER_TEST):
        simulate(run_schedule(seed))
