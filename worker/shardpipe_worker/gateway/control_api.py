"""The control port, on which the operator or `shardpipe run` asks for surveys and rollouts."""

import asyncio
import hmac
import logging

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from shardpipe.api.control import Failure, PeerList, Progress, Rollout, SurveyRequest
from shardpipe.api.value import Value
from shardpipe.control.gateway_client import SurveyState, control_token
from shardpipe.errors import ShardpipeError
from shardpipe.units import MIB
from shardpipe_worker.gateway.rollout.plan_controller import PlanController
from shardpipe_worker.gateway.survey.run import Known, take_survey

_log = logging.getLogger(__name__)

_MAX_BODY_BYTES = 64 * MIB
_PATIENCE_SECONDS = 0.2
"""A survey that ends within this is answered by the call that started it."""


class _Surveying:
    def __init__(self, request: SurveyRequest, pilot: PlanController) -> None:
        self.request = request
        self.progress = Progress("Starting")
        rollout = pilot.rollout
        known = Known(rollout.spec, rollout.survey) if rollout else None
        self.task = asyncio.create_task(self._run(pilot, known))

    async def _run(self, pilot: PlanController, known: Known | None) -> SurveyState:
        try:
            survey = await take_survey(self.request, pilot.fleet.roster, known, self._report)
        except Exception as error:
            if not isinstance(error, ShardpipeError):
                _log.exception("The survey failed")
            return SurveyState(failure=Failure.of(error))
        return SurveyState(survey=survey)

    def _report(self, progress: Progress) -> None:
        self.progress = progress


class _Routes:
    def __init__(self, pilot: PlanController, key: str) -> None:
        self._pilot = pilot
        self._authorization = f"Bearer {control_token(key)}".encode()
        self._surveys: list[_Surveying] = []

    @web.middleware
    async def guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        given = request.headers.get("Authorization", "").encode(errors="replace")
        if not hmac.compare_digest(given, self._authorization):
            raise web.HTTPUnauthorized(text="The pipeline's key is missing or wrong.")
        try:
            return await handler(request)
        except msgspec.DecodeError as error:
            raise web.HTTPBadRequest(text=str(error)) from error

    async def state(self, _: web.Request) -> web.Response:
        return _json(self._pilot.state())

    async def roll_out(self, request: web.Request) -> web.Response:
        self._pilot.roll_out(msgspec.json.decode(await request.read(), type=Rollout))
        return _json(self._pilot.state())

    async def introduce(self, request: web.Request) -> web.Response:
        self._pilot.siblings.meet(msgspec.json.decode(await request.read(), type=PeerList))
        return await self.state(request)

    async def survey(self, request: web.Request) -> web.Response:
        surveying = self._survey_for(msgspec.json.decode(await request.read(), type=SurveyRequest))
        await asyncio.wait([surveying.task], timeout=_PATIENCE_SECONDS)
        if not surveying.task.done() or surveying not in self._surveys:
            return _json(SurveyState(progress=surveying.progress))
        self._surveys.remove(surveying)
        return _json(surveying.task.result())

    def _survey_for(self, request: SurveyRequest) -> _Surveying:
        """Two may run: one for a new spec, and one for the spec that serves meanwhile."""
        for surveying in self._surveys:
            if surveying.request == request:
                return surveying
        kept = [other for other in self._surveys if other.request.spec != request.spec][-1:]
        for other in self._surveys:
            if other not in kept:
                other.task.cancel()
        self._surveys = [*kept, _Surveying(request, self._pilot)]
        return self._surveys[-1]


def _json(value: Value) -> web.Response:
    return web.Response(body=msgspec.json.encode(value), content_type="application/json")


async def serve_control(pilot: PlanController, key: str, address: str) -> web.AppRunner:
    """`address` is host:port, or the path of a Unix socket."""
    routes = _Routes(pilot, key)
    app = web.Application(middlewares=[routes.guard], client_max_size=_MAX_BODY_BYTES)
    app.router.add_get("/state", routes.state)
    app.router.add_put("/rollout", routes.roll_out)
    app.router.add_put("/introduction", routes.introduce)
    app.router.add_post("/survey", routes.survey)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    if address.startswith("/"):
        await web.UnixSite(runner, address).start()
    else:
        host, _, port = address.rpartition(":")
        await web.TCPSite(runner, host.strip("[]"), int(port)).start()
    return runner
