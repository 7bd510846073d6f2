"""Holds each request until it has its one answer, sending it again if its plan breaks."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from shardpipe.api.plan import Plan, input_wire
from shardpipe.arrays import Arrays, datatype_of, with_crops
from shardpipe.errors import InputError, UnavailableError
from shardpipe_worker.gateway import metrics
from shardpipe_worker.gateway.credits import Credits
from shardpipe_worker.gateway.routing import Choice, Router
from shardpipe_worker.routes import Route
from shardpipe_worker.transport.messages import Receipt, Rejection, Tensors, Ticket
from shardpipe_worker.transport.peer import Delivery
from shardpipe_worker.transport.tensors import pack, unpack

MAX_WAITING = 1024

Send = Callable[[str, Tensors, Sequence[memoryview]], None]


@dataclass(eq=False)
class _Request:
    inputs: Arrays
    answer: asyncio.Future[Arrays]
    attempt: int | None = None
    replayable: bool = True


@dataclass
class _Attempt:
    request: _Request
    router: Router
    scale: float
    results: Arrays = field(default_factory=dict)


class Dispatcher:
    def __init__(self, gateway: str, send: Send, on_abandon: Callable[[], None]) -> None:
        self.credits = Credits()
        self.active: Router | None = None
        """Where requests go. While there is none, they wait."""
        self._gateway = gateway
        self._send = send
        self._on_abandon = on_abandon
        self._waiting: deque[_Request] = deque()
        self._attempts: dict[int, _Attempt] = {}
        self._next_attempt = 0
        metrics.WAITING.set_function(lambda: len(self._waiting))
        metrics.UNDER_WAY.set_function(lambda: len(self._attempts))

    def under_way(self) -> tuple[frozenset[int], int]:
        """The attempts whose results are wanted, and the number that the next will get."""
        return frozenset(self._attempts), self._next_attempt

    def routers_in_use(self) -> set[Router]:
        routers = {attempt.router for attempt in self._attempts.values()}
        return routers | {self.active} if self.active else routers

    async def infer(self, inputs: Arrays) -> Arrays:
        if len(self._waiting) >= MAX_WAITING:
            raise UnavailableError(f"{MAX_WAITING} requests are waiting. Try again later.")
        request = _Request(inputs, asyncio.get_running_loop().create_future())
        self._waiting.append(request)
        self.dispatch()
        return await self._answer(request)

    async def try_out(self, router: Router, route: Route, inputs: Arrays) -> Arrays:
        """One request, on a deployment that is not in use yet. Cancel it if that is retired."""
        request = _Request(inputs, asyncio.get_running_loop().create_future(), replayable=False)
        # Its queues are empty, whatever the deployment in use has spent on the same workers.
        choice = router.choose(inputs, Credits(), route)
        assert choice
        self._start(request, router, choice)
        return await self._answer(request)

    def activate(self, router: Router) -> None:
        """Requests under way finish where they are."""
        self.active = router
        self.dispatch()

    def retire(self, router: Router) -> None:
        """Its attempts will never finish: put their requests back, ahead of those waiting."""
        if self.active is router:
            self.active = None
        for number, attempt in reversed(list(self._attempts.items())):
            if attempt.router is router:
                self._abandon(number)
                if attempt.request.replayable:
                    self._waiting.appendleft(attempt.request)
                    metrics.REPLAYS.inc()
        self.dispatch()

    def refuse_waiting(self, reason: str) -> None:
        while self._waiting:
            _fail(self._waiting.popleft(), UnavailableError(reason))

    def on_delivery(self, worker: str, message: Delivery, frames: Sequence[memoryview]) -> None:
        """Whatever belongs to an attempt that was given up is ignored."""
        match message:
            case Receipt(number, size_bytes, seconds):
                # The first run of a shard, as it is tried out, is no guide to its pace.
                if (attempt := self._attempts.get(number)) and attempt.router is self.active:
                    attempt.router.paces.observe(worker, seconds, attempt.scale)
                self.credits.settle(worker, number, size_bytes)
                self.dispatch()
            case Rejection(number, failure) if number in self._attempts:
                _fail(self._abandon(number), failure.error())
            case Tensors(ticket) if ticket.attempt in self._attempts:
                attempt = self._attempts[ticket.attempt]
                attempt.results |= unpack(message, frames)
                sources = attempt.router.deployment.plan.output_sources
                if all(wire in attempt.results for wire in sources.values()):
                    del self._attempts[ticket.attempt]
                    if not attempt.request.answer.done():
                        outputs = {name: attempt.results[wire] for name, wire in sources.items()}
                        attempt.request.answer.set_result(outputs)

    def dispatch(self) -> None:
        """Send waiting requests, in order, for as long as there is credit."""
        while self._waiting and (router := self.active):
            request = self._waiting[0]
            if not _takes(router.deployment.plan, request.inputs):
                error = InputError("The pipeline's inputs changed while this request waited.")
                _fail(self._waiting.popleft(), error)
            elif choice := router.choose(request.inputs, self.credits):
                self._start(self._waiting.popleft(), router, choice)
            else:
                return

    def _start(self, request: _Request, router: Router, choice: Choice) -> None:
        deployment, route = router.deployment, choice.route
        ticket = Ticket(self._gateway, self._next_attempt, deployment.id, route)
        self._next_attempt += 1
        request.attempt = ticket.attempt
        self._attempts[ticket.attempt] = _Attempt(request, router, choice.scale)
        self.credits.spend(ticket.attempt, choice.estimates)
        itinerary = router.routes.itinerary(route)
        tensors = {input_wire(name): array for name, array in request.inputs.items()}
        tensors = with_crops(tensors, itinerary.crops)
        for node, wires in itinerary.entries(tensors).items():
            message, frames = pack(ticket, {wire: tensors[wire] for wire in wires})
            self._send(deployment.addresses[node], message, frames)

    def _abandon(self, number: int) -> _Request:
        request = self._attempts.pop(number).request
        request.attempt = None
        self._on_abandon()
        return request

    async def _answer(self, request: _Request) -> Arrays:
        try:
            return await request.answer
        except asyncio.CancelledError:
            if request.attempt in self._attempts:
                self._abandon(request.attempt)
            elif request in self._waiting:
                self._waiting.remove(request)
            raise


def _fail(request: _Request, error: Exception) -> None:
    if not request.answer.done():
        request.answer.set_exception(error)


def _takes(plan: Plan, inputs: Arrays) -> bool:
    given = {name: datatype_of(array) for name, array in inputs.items()}
    return given == {tensor.type.name: tensor.type.datatype for tensor in plan.inputs}
