"""The dispatcher, which holds each request until it has its one answer.

It queues requests, sends them when their route has credit, and replays them if their deployment
breaks. What else happens between a request's inputs and its answer is up to its `RequestDriver`.
"""

import asyncio
import itertools
import logging
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from shardpipe.api.plan import Plan
from shardpipe.arrays import Arrays, datatype_of
from shardpipe.errors import InputError, ShardpipeError, UnavailableError
from shardpipe_worker.gateway.dispatch.attempt import Attempt, BranchCounter, Send
from shardpipe_worker.gateway.dispatch.credits import Credits
from shardpipe_worker.gateway.dispatch.poison_requests import CrashCount, ExpectedRestarts
from shardpipe_worker.gateway.dispatch.router import RouteChoice, Router
from shardpipe_worker.gateway.status import metrics
from shardpipe_worker.routes import Route
from shardpipe_worker.transport.messages import Ack, Crash, Rejection, RequestContext, Tensors
from shardpipe_worker.transport.peer import Delivery
from shardpipe_worker.transport.tensors import decode_tensors

_log = logging.getLogger(__name__)

MAX_WAITING = 1024
_MAX_ID_LENGTH = 100  # A client chooses the id, and it travels with every message.


class RequestDriver(Protocol):
    """The hooks by which a driver runs its requests. They are called again for each replay."""

    def check(self, plan: Plan) -> InputError | None:
        """The error for this driver's requests if they can't run on `plan`."""

    def on_sent(self, request: "Request") -> None:
        """The inputs of `request.attempt` have been sent."""

    def on_tensors(self, request: "Request") -> None:
        """Tensors have come back. Feed the attempt more, or call `Dispatcher.try_finish`."""


@dataclass(eq=False)
class Request:
    id: str
    inputs: Arrays
    driver: RequestDriver
    arrival: int  # A serial number, by which replayed requests regain their place in the queue.
    answer: asyncio.Future[Arrays] = field(default_factory=asyncio.Future)
    affinity: str | None = None
    """A key of `Plan.node_sets`, if the request may run only on those nodes."""
    replay_group: Hashable | None = None
    """Requests of one group wait for each other, so if one is replayed, all are."""
    is_warm_up: bool = False
    attempt: Attempt | None = None
    crashes: CrashCount = field(default_factory=CrashCount)

    def fail(self, error: Exception) -> None:
        if not self.answer.done():
            self.answer.set_exception(error)


class Dispatcher:
    def __init__(self, gateway: str, send: Send, on_abandon: Callable[[], None]) -> None:
        self.gateway = gateway  # This gateway's identity, as workers know it.
        self.credits = Credits()
        self.branch_counter = BranchCounter()
        self.restarts = ExpectedRestarts()
        self.active: Router | None = None
        """The deployment that new requests go to. While there is none, they wait."""
        self._send = send
        self._on_abandon = on_abandon
        self._arrivals = itertools.count()
        self._waiting: deque[Request] = deque()
        self._in_flight: dict[int, Request] = {}
        """By the number of the request's current attempt."""
        self._next_attempt = 0
        metrics.WAITING.set_function(lambda: len(self._waiting))
        metrics.IN_FLIGHT.set_function(lambda: len(self._in_flight))

    def in_flight(self) -> tuple[frozenset[int], int]:
        """The attempts whose results are wanted, and the number that the next will get."""
        return frozenset(self._in_flight), self._next_attempt

    def routers_in_use(self) -> set[Router]:
        routers = {one.attempt.router for one in self._in_flight.values() if one.attempt}
        return routers | {self.active} if self.active else routers

    def new_request(self, driver: RequestDriver, inputs: Arrays, request_id: str) -> Request:
        return Request(request_id[:_MAX_ID_LENGTH], inputs, driver, next(self._arrivals))

    def check_queue(self) -> None:
        if len(self._waiting) >= MAX_WAITING:
            raise UnavailableError(f"{MAX_WAITING} requests are waiting. Try again later.")

    async def run(self, request: Request) -> Arrays:
        """Queue a request and wait for its answer. Cancelling withdraws it."""
        self._waiting.append(request)
        self.dispatch()
        return await self._answer(request)

    async def run_on(self, request: Request, router: Router, route: Route) -> Arrays:
        """Send a warm-up request to a deployment that is not active. It is never replayed."""
        request.is_warm_up = True
        # Use fresh credits, so that the active deployment's load can't hold up the warm-up.
        choice = router.choose(request.inputs, Credits(), route)
        assert choice
        self._start(request, router, choice)
        return await self._answer(request)

    def activate(self, router: Router) -> None:
        """Send new requests to this deployment. Those in flight finish where they are."""
        self.active = router
        self.dispatch()

    def retire(self, router: Router) -> None:
        """Queue a broken deployment's requests again, in their order of arrival."""
        if self.active is router:
            self.active = None
        sent = self._in_flight.values()
        lost = [request for request in sent if request.attempt and request.attempt.router is router]
        # The rest of a group would wait for these requests, holding the credit that they need.
        groups = {request.replay_group for request in lost} - {None}
        lost += [one for one in sent if one.replay_group in groups and one not in lost]
        for request in lost:
            self._abandon(request)
        replayed = [request for request in lost if not request.is_warm_up]
        metrics.REPLAYS.inc(len(replayed))
        for request in replayed:
            _log.info("Request %r is sent again", request.id)
        self._waiting = deque(sorted([*replayed, *self._waiting], key=lambda r: r.arrival))
        self.dispatch()

    def refuse_waiting(self, reason: str) -> None:
        while self._waiting:
            self._waiting.popleft().fail(UnavailableError(reason))

    def dispatch(self) -> None:
        """Send waiting requests, in order, for as long as there is credit.

        A request whose own nodes are full holds up only the requests with the same affinity.
        """
        position, full_affinities = 0, set[str]()
        while position < len(self._waiting) and (router := self.active):
            request, plan = self._waiting[position], router.deployment.plan
            if request.affinity in full_affinities:
                position += 1
            elif error := _check_inputs(plan, request) or request.driver.check(plan):
                del self._waiting[position]
                request.fail(error)
            elif self._must_wait_for_isolation(request):
                return
            elif choice := router.choose(request.inputs, self.credits, affinity=request.affinity):
                del self._waiting[position]
                self._start(request, router, choice)
            elif request.affinity and request.affinity in plan.node_sets:
                full_affinities.add(request.affinity)
            else:
                return

    def try_finish(self, request: Request) -> None:
        """Answer a request if all of its outputs have come."""
        if (attempt := request.attempt) is None:
            return
        try:
            outputs = attempt.outputs()
        except InputError as error:
            self.reject(request, error)
            return
        if outputs is not None:
            if not request.is_warm_up:
                self.branch_counter.add(attempt)
            del self._in_flight[attempt.number]
            request.attempt = None
            if not request.answer.done():
                request.answer.set_result(outputs)

    def reject(self, request: Request, error: ShardpipeError) -> None:
        self._abandon(request)
        request.fail(error)

    def on_delivery(self, worker: str, message: Delivery, frames: Sequence[memoryview]) -> None:
        """Handle a worker's message. Results of an abandoned attempt are ignored."""
        if isinstance(message, Crash):
            self._on_crash(worker, message)
            return
        number = message.context.attempt if isinstance(message, Tensors) else message.attempt
        request = self._in_flight.get(number)
        attempt = request and request.attempt
        match message:
            case Ack(_, size_bytes, seconds):
                # A shard's first run, in warm-up, says nothing about the node's speed.
                if attempt and attempt.router is self.active:
                    attempt.record_time(worker, seconds)
                self.credits.settle(worker, number, size_bytes)
                self.dispatch()
            case Rejection(_, failure) if request:
                self.reject(request, failure.error())
            case Tensors() if request and attempt:
                attempt.values |= decode_tensors(message, frames)
                request.driver.on_tensors(request)

    def on_worker_exit(self, worker: str) -> None:
        """Count a worker's exit against its requests, unless a crash report has named the cause."""
        if self.restarts.explains_exit(worker):
            return
        for request in list(self._in_flight.values()):
            was_there = request.attempt and worker in request.attempt.workers
            if was_there and (error := request.crashes.record_exit()):
                self.reject(request, error)

    def _on_crash(self, worker: str, crash: Crash) -> None:
        self.restarts.expect(worker)
        for request in filter(None, map(self._in_flight.get, crash.attempts)):
            if error := request.crashes.record_crash(crash):
                self.reject(request, error)

    def _must_wait_for_isolation(self, request: Request) -> bool:
        """A request that is suspected of crashing workers has to be the only one in flight."""
        other = next(iter(self._in_flight.values()), None)
        return bool(other and (request.crashes.is_isolated or other.crashes.is_isolated))

    def _start(self, request: Request, router: Router, choice: RouteChoice) -> None:
        number, self._next_attempt = self._next_attempt, self._next_attempt + 1
        deployment = router.deployment.id
        context = RequestContext(self.gateway, number, deployment, choice.route, request.id)
        request.attempt = Attempt(context, router, choice, self._send)
        self._in_flight[number] = request
        self.credits.spend(number, choice.estimates)
        request.attempt.send_inputs(request.inputs)
        request.driver.on_sent(request)

    def _abandon(self, request: Request) -> None:
        if request.attempt:
            del self._in_flight[request.attempt.number]
            request.attempt = None
            self._on_abandon()

    async def _answer(self, request: Request) -> Arrays:
        try:
            return await request.answer
        except asyncio.CancelledError:
            self._abandon(request)
            if request in self._waiting:
                self._waiting.remove(request)
            raise
        finally:
            if request.crashes.is_isolated:
                self.dispatch()


def _check_inputs(plan: Plan, request: Request) -> InputError | None:
    given = {name: datatype_of(array) for name, array in request.inputs.items()}
    if given != {tensor.type.name: tensor.type.datatype for tensor in plan.inputs}:
        return InputError("The pipeline's inputs changed while this request waited.")
    return None
