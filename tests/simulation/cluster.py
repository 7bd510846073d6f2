"""A pipeline in memory: real gateways and a real rollout controller, over simulated workers.

Run it with `clock.simulate`. Only the sockets, the survey, the planner and the shards are fakes.
"""

import asyncio
import contextvars
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest

from shardpipe.api.cluster import Cluster, Link, Node
from shardpipe.api.control import Failure, Progress, Survey
from shardpipe.api.summary import PipelineSummary
from shardpipe.control.gateway_client import SurveyState
from shardpipe.control.rollout_controller import RolloutController
from shardpipe.errors import UnavailableError
from shardpipe_worker.gateway.backend import GatewayBackend
from shardpipe_worker.gateway.rollout import plan_selection
from tests.simulation.network import Connection, Network
from tests.simulation.workers import STAGES, UNFETCHABLE, SimulatedWorker, make_plan, version_of

CONTROLLER = "controller"
"""The controller's host in the network."""
_tasks_of_gateway = contextvars.ContextVar("tasks_of_gateway", default=None)


def _create_task(loop, coroutine, **options):
    """Note which gateway a task belongs to, so that killing the gateway can end it."""
    task = asyncio.Task(coroutine, loop=loop, **options)
    if (tasks := _tasks_of_gateway.get()) is not None:
        tasks[task] = None
        task.add_done_callback(tasks.pop)
    return task


class SimulatedGateway:
    """A real `GatewayBackend`, with the methods of the `GatewayClient` that reaches it."""

    def __init__(self, network, address, stored=None):
        self.address, self.is_running = address, True
        self._network, self._tasks, self._surveying = network, {}, None
        self._context = contextvars.copy_context()
        self._context.run(_tasks_of_gateway.set, self._tasks)
        self.backend = GatewayBackend(
            SimpleNamespace(identity=address), lambda _, *to: Connection(network, address, *to)
        )
        if stored:
            self._context.run(self.backend.roll_out, stored)

    def kill(self):
        self.is_running = False
        for task in list(self._tasks):
            task.cancel()
        for connection in [c for c in self._network.connections if c.source == self.address]:
            connection.close()

    def infer(self, inputs):
        return self._context.run(asyncio.create_task, self.backend.infer(inputs, "", None))

    def state(self):
        if not (self.is_running and self._network.reaches(CONTROLLER, self.address)):
            raise UnavailableError(f"The gateway at {self.address} does not answer.")
        return self.backend.state()

    def roll_out(self, rollout):
        self.state()
        self._context.run(self.backend.roll_out, rollout)
        return self.state()

    def introduce(self, peer_list):
        self.backend.peers.peer_list = peer_list
        return self.state()

    def survey(self, request):
        """It takes two calls, and skips the nodes that this gateway can't reach."""
        self.state()
        is_new, self._surveying = request != self._surveying, request
        if is_new:
            return SurveyState(progress=Progress("Measuring nodes"))
        self._surveying, network = None, self._network
        if version_of(request.spec) == UNFETCHABLE:
            return SurveyState(failure=Failure("input", "The model can't be fetched."))
        skipped = {
            node: "it does not answer"
            for node, address in request.workers.items()
            if not (address in network.workers and network.reaches(self.address, address))
        }
        nodes = tuple(Node(name, 1, 0, 0) for name in sorted(request.workers.keys() - skipped))
        if not nodes:
            return SurveyState(failure=Failure("unavailable", "No worker answers."))
        cluster = Cluster(nodes, Link(1e8, 0))
        return SurveyState(survey=Survey(PipelineSummary((), 1), cluster, skipped))


@dataclass
class SentRequest:
    number: int
    gateway: SimulatedGateway
    task: asyncio.Task


class SimulatedCluster:
    """Use it in a `with` block, inside `simulate`. Gateways and workers go by their addresses."""

    def __init__(self):
        self.network = Network()
        self.workers, self.gateways = self.network.workers, {}
        self.requests = []
        self._patch = pytest.MonkeyPatch()

    def __enter__(self):
        asyncio.get_running_loop().set_task_factory(_create_task)
        self._patch.setattr(plan_selection, "make_plan", make_plan)
        return self

    def __exit__(self, *_):
        self._patch.undo()

    def start_worker(self, node, address, *, tight=False):
        return SimulatedWorker(self.network, node, address, tight=tight)

    def start_gateway(self, address, stored=None):
        """`stored` is the rollout that it finds in its file. An address is never used again."""
        self.gateways[address] = SimulatedGateway(self.network, address, stored)
        return self.gateways[address]

    def connect(self, address, key="", timeout_seconds=0):
        """Stands in for `GatewayClient`."""
        return self.gateways[address]

    def controller(self, key="key", served=None):
        clock = asyncio.get_running_loop().time
        return RolloutController(key, served, clock, self.connect, make_plan)

    def running_gateways(self):
        return [gateway for gateway in self.gateways.values() if gateway.is_running]

    def send(self, gateway):
        """Send a request of its own number."""
        number = len(self.requests) % 256
        task = gateway.infer({"x": np.array([number], np.uint8)})
        self.requests.append(SentRequest(number, gateway, task))
        return task

    def check_answers(self, versions):
        """Every request has its own answer, from one of these versions, or else a refusal.

        Returns the refusals. Only a killed gateway's requests may have neither.
        """
        refusals = []
        for request in self.requests:
            assert request.task.done(), f"Request {request.number} is still waiting."
            if request.task.cancelled():
                assert not request.gateway.is_running
            elif isinstance(error := request.task.exception(), UnavailableError):
                refusals.append(str(error))
            else:
                answer = request.task.result()["y"].tolist()
                assert answer in [[request.number, *[version] * STAGES] for version in versions]
        return refusals
