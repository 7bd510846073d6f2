"""Holds each request until it has its one answer, sending it again if its plan breaks."""

import asyncio
import itertools
import logging
from collections import deque
from collections.abc import Callable, Iterable
from collections.abc import Sequence as Frames
from dataclasses import dataclass, field

import numpy as np

from shardpipe.api.flow import Window
from shardpipe.api.plan import Plan
from shardpipe.api.sequence import SequenceInfo
from shardpipe.arrays import Arrays, datatype_of
from shardpipe.errors import InputError, ShardpipeError, UnavailableError
from shardpipe_worker.gateway.dispatch.attempt import Attempt, Send
from shardpipe_worker.gateway.dispatch.branch_counts import BranchCounter
from shardpipe_worker.gateway.dispatch.credits import Credits
from shardpipe_worker.gateway.dispatch.poison_requests import CrashCount, Restarts
from shardpipe_worker.gateway.dispatch.router import Choice, Router
from shardpipe_worker.gateway.sequences.window_store import Decided, Frame, Verdict, WindowStore
from shardpipe_worker.gateway.status import metrics
from shardpipe_worker.routes import Route
from shardpipe_worker.transport.messages import Ack, Crash, Rejection, RequestContext, Tensors
from shardpipe_worker.transport.peer import Delivery
from shardpipe_worker.transport.tensors import unpack

_log = logging.getLogger(__name__)

MAX_WAITING = 1024
_LOGGED_ID_LENGTH = 100
"""A client chooses the id, and it travels with every message."""


@dataclass(eq=False)
class _Request:
    id: str
    arrival: int
    inputs: Arrays
    answer: asyncio.Future[Arrays]
    source: str | None = None
    frame: Frame | None = None
    attempt: Attempt | None = None
    is_trial: bool = False
    suspicion: CrashCount = field(default_factory=CrashCount)


class Dispatcher:
    def __init__(self, gateway: str, send: Send, on_abandon: Callable[[], None]) -> None:
        self.credits = Credits()
        self.streams = WindowStore()
        self.usage = BranchCounter()
        self.restarts = Restarts()
        self.active: Router | None = None
        """Where requests go. While there is none, they wait."""
        self._gateway = gateway
        self._send = send
        self._on_abandon = on_abandon
        self._arrivals = itertools.count()
        self._waiting: deque[_Request] = deque()
        self._sent: dict[int, _Request] = {}
        """By the number of its attempt."""
        self._by_frame: dict[Frame, _Request] = {}
        self._next_attempt = 0
        metrics.WAITING.set_function(lambda: len(self._waiting))
        metrics.UNDER_WAY.set_function(lambda: len(self._sent))

    def under_way(self) -> tuple[frozenset[int], int]:
        """The attempts whose results are wanted, and the number that the next will get."""
        return frozenset(self._sent), self._next_attempt

    def routers_in_use(self) -> set[Router]:
        routers = {request.attempt.router for request in self._sent.values() if request.attempt}
        return routers | {self.active} if self.active else routers

    async def infer(
        self, inputs: Arrays, sequence: SequenceInfo | None = None, request_id: str = ""
    ) -> Arrays:
        if len(self._waiting) >= MAX_WAITING:
            raise UnavailableError(f"{MAX_WAITING} requests are waiting. Try again later.")
        request = self._request(request_id[:_LOGGED_ID_LENGTH], inputs)
        if sequence:
            request.source = sequence.source
            request.frame = self.streams.open(sequence)
            self._by_frame[request.frame] = request
        self._waiting.append(request)
        self.dispatch()
        return await self._answer(request)

    async def try_out(self, router: Router, route: Route, inputs: Arrays) -> Arrays:
        """One request, on a deployment that is not in use yet. Cancel it if that is retired."""
        request = self._request("warm-up", inputs)
        request.is_trial = True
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
        """Its attempts will never finish: put their requests back, in the order that they came."""
        if self.active is router:
            self.active = None
        sent = self._sent.values()
        lost = [request for request in sent if request.attempt and request.attempt.router is router]
        # Later requests of their streams would wait for these, with the credit that these need.
        streams = {request.frame.stream for request in lost if request.frame}
        lost += [r for r in sent if r.frame and r.frame.stream in streams and r not in lost]
        for request in lost:
            self._abandon(request)
        replayed = [request for request in lost if not request.is_trial]
        metrics.REPLAYS.inc(len(replayed))
        for request in replayed:
            _log.info("Request %r is sent again", request.id)
        self._waiting = deque(sorted([*replayed, *self._waiting], key=lambda r: r.arrival))
        self.dispatch()

    def note_end_of(self, worker: str) -> None:
        """Its process is gone, and one of the requests that it had may be the cause."""
        if self.restarts.explains_end_of(worker):
            return
        for request in list(self._sent.values()):
            was_there = request.attempt and worker in request.attempt.workers
            if was_there and (error := request.suspicion.note_death()):
                self._reject(request, error)

    def refuse_waiting(self, reason: str) -> None:
        while self._waiting:
            _fail(self._waiting.popleft(), UnavailableError(reason))

    def on_delivery(self, worker: str, message: Delivery, frames: Frames[memoryview]) -> None:
        """Whatever belongs to an attempt that was given up is ignored."""
        if isinstance(message, Crash):
            self._note_crash(worker, message)
            return
        number = message.context.attempt if isinstance(message, Tensors) else message.attempt
        request = self._sent.get(number)
        attempt = request and request.attempt
        match message:
            case Ack(_, size_bytes, seconds):
                # The first run of a shard, as it is tried out, is no guide to its pace.
                if attempt and attempt.router is self.active:
                    attempt.note_time(worker, seconds)
                self.credits.settle(worker, number, size_bytes)
                self.dispatch()
            case Rejection(_, failure) if request:
                self._reject(request, failure.error())
            case Tensors() if request and attempt:
                attempt.values |= unpack(message, frames)
                self._advance([request])

    def dispatch(self) -> None:
        """Send waiting requests, in order, for as long as there is credit.

        A source with nodes of its own holds up only its own frames.
        """
        position, full = 0, set[str]()
        while position < len(self._waiting) and (router := self.active):
            request, plan = self._waiting[position], router.deployment.plan
            if request.source in full:
                position += 1
            elif error := _objection(plan, request):
                del self._waiting[position]
                _fail(request, error)
            elif self._would_travel_with_suspect(request):
                return
            elif choice := router.choose(request.inputs, self.credits, source=request.source):
                del self._waiting[position]
                self._start(request, router, choice)
            elif request.source and request.source in plan.node_sets:
                full.add(request.source)
            else:
                return

    def _would_travel_with_suspect(self, request: _Request) -> bool:
        other = next(iter(self._sent.values()), None)
        return bool(other and (request.suspicion.travels_alone or other.suspicion.travels_alone))

    def _note_crash(self, worker: str, crash: Crash) -> None:
        self.restarts.expect(worker)
        for request in filter(None, map(self._sent.get, crash.attempts)):
            if error := request.suspicion.note_crash(crash):
                self._reject(request, error)

    def _request(self, request_id: str, inputs: Arrays) -> _Request:
        answer = asyncio.get_running_loop().create_future()
        return _Request(request_id, next(self._arrivals), inputs, answer)

    def _start(self, request: _Request, router: Router, choice: Choice) -> None:
        deployment = router.deployment.id
        context = RequestContext(
            self._gateway, self._next_attempt, deployment, choice.route, request.id
        )
        self._next_attempt += 1
        attempt = request.attempt = Attempt(context, router, choice, self._send)
        self._sent[attempt.number] = request
        self.credits.spend(attempt.number, choice.estimates)
        attempt.set_out(request.inputs)
        if request.frame:
            self.streams.line_up(request.frame, attempt.flow.windows)
        if attempt.flow.windows:
            self._advance([request])

    def _advance(self, requests: Iterable[_Request]) -> None:
        """Feed the windows whose values have come, which may let later requests go on too."""
        line = deque(requests)
        while line:
            request = line.popleft()
            if (attempt := request.attempt) is None:
                continue
            for window in attempt.newly_fed():
                value = attempt.values[window.input]
                if request.frame:
                    line += self._hand_out(self.streams.offer(request.frame, window, value))
                else:  # A trial has no stream, and is to pass through every step.
                    repeated = None if value is None else (value,) * window.size
                    self._send_window(request, window, repeated)
                    line.append(request)
            self._finish_if_complete(request)

    def _hand_out(self, decided: Decided) -> list[_Request]:
        for frame, window in decided:
            self._send_window(self._by_frame[frame], window, frame.verdicts[window.id])
        return [self._by_frame[frame] for frame, _ in decided]

    def _send_window(self, request: _Request, window: Window, verdict: Verdict) -> None:
        if request.attempt and isinstance(verdict, ShardpipeError):
            self._reject(request, verdict)
        elif request.attempt and not isinstance(verdict, ShardpipeError):
            stacked = None if verdict is None else np.stack(verdict)
            request.attempt.send_window(window, {window.output: stacked})

    def _finish_if_complete(self, request: _Request) -> None:
        try:
            outputs = request.attempt.outputs() if request.attempt else None
        except InputError as error:
            self._reject(request, error)
            return
        if request.attempt and outputs is not None:
            if not request.is_trial:
                self.usage.add(request.attempt)
            del self._sent[request.attempt.number]
            request.attempt = None
            if not request.answer.done():
                request.answer.set_result(outputs)

    def _reject(self, request: _Request, error: ShardpipeError) -> None:
        self._abandon(request)
        _fail(request, error)

    def _abandon(self, request: _Request) -> None:
        if request.attempt:
            del self._sent[request.attempt.number]
            request.attempt = None
            self._on_abandon()

    async def _answer(self, request: _Request) -> Arrays:
        try:
            return await request.answer
        except asyncio.CancelledError:
            self._abandon(request)
            if request in self._waiting:
                self._waiting.remove(request)
            raise
        finally:
            if request.suspicion.travels_alone:
                self.dispatch()
            if request.frame:
                del self._by_frame[request.frame]
                self._advance(self._hand_out(self.streams.close(request.frame)))


def _fail(request: _Request, error: Exception) -> None:
    if not request.answer.done():
        request.answer.set_exception(error)


def _objection(plan: Plan, request: _Request) -> InputError | None:
    given = {name: datatype_of(array) for name, array in request.inputs.items()}
    if given != {tensor.type.name: tensor.type.datatype for tensor in plan.inputs}:
        return InputError("The pipeline's inputs changed while this request waited.")
    if plan.flow.windows and not request.frame:
        step = plan.flow.windows[0].step.partition(":")[0]
        return InputError(
            f"Step {step!r} looks back at the earlier requests of a stream. "
            "Name the stream with the parameter sequence_id."
        )
    return None
