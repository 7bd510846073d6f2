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
from shardpipe_worker.gateway.backend import GatewayBackend
from shardpipe_worker.gateway.connections import ConnectionPool
from shardpipe_worker.gateway.survey.run import run_survey

_log = logging.getLogger(__name__)

_MAX_BODY_BYTES = 64 * MIB
_POLL_SECONDS = 0.2  # How long a call waits for the survey's result before it reports progress.


class _SurveyTask:
    def __init__(self, request: SurveyRequest, backend: GatewayBackend) -> None:
        self.request = request
        self.progress = Progress("Starting")
        self.task = asyncio.create_task(self._run(backend.pool, backend.target))

    async def _run(self, pool: ConnectionPool, previous: Rollout | None) -> SurveyState:
        try:
            survey = await run_survey(self.request, pool, previous, self._report)
        except Exception as error:
            if not isinstance(error, ShardpipeError):
                _log.exception("The survey failed")
            return SurveyState(failure=Failure.of(error))
        return SurveyState(survey=survey)

    def _report(self, progress: Progress) -> None:
        self.progress = progress


class _ControlHandlers:
    def __init__(self, backend: GatewayBackend, key: str) -> None:
        self._backend = backend
        self._authorization = f"Bearer {control_token(key)}".encode()
        self._surveys: list[_SurveyTask] = []

    @web.middleware
    async def authenticate(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        given = request.headers.get("Authorization", "").encode(errors="replace")
        if not hmac.compare_digest(given, self._authorization):
            raise web.HTTPUnauthorized(text="The pipeline's key is missing or wrong.")
        try:
            return await handler(request)
        except msgspec.DecodeError as error:
            raise web.HTTPBadRequest(text=str(error)) from error

    async def state(self, _: web.Request) -> web.Response:
        return _json(self._backend.state())

    async def roll_out(self, request: web.Request) -> web.Response:
        self._backend.roll_out(msgspec.json.decode(await request.read(), type=Rollout))
        return _json(self._backend.state())

    async def introduce(self, request: web.Request) -> web.Response:
        self._backend.peers.set_peers(msgspec.json.decode(await request.read(), type=PeerList))
        return await self.state(request)

    async def survey(self, request: web.Request) -> web.Response:
        survey = self._survey_for(msgspec.json.decode(await request.read(), type=SurveyRequest))
        await asyncio.wait([survey.task], timeout=_POLL_SECONDS)
        if not survey.task.done() or survey not in self._surveys:
            return _json(SurveyState(progress=survey.progress))
        self._surveys.remove(survey)
        return _json(survey.task.result())

    def _survey_for(self, request: SurveyRequest) -> _SurveyTask:
        """Find or start a survey. Two may run at once: for a new spec, and for the served one."""
        for survey in self._surveys:
            if survey.request == request:
                return survey
        # Keep the latest survey of another spec, and cancel the rest.
        kept = [other for other in self._surveys if other.request.spec != request.spec][-1:]
        for other in self._surveys:
            if other not in kept:
                other.task.cancel()
        self._surveys = [*kept, _SurveyTask(request, self._backend)]
        return self._surveys[-1]


def _json(value: Value) -> web.Response:
    return web.Response(body=msgspec.json.encode(value), content_type="application/json")


async def serve_control(backend: GatewayBackend, key: str, address: str) -> web.AppRunner:
    """`address` is host:port, or the path of a Unix socket."""
    handlers = _ControlHandlers(backend, key)
    app = web.Application(middlewares=[handlers.authenticate], client_max_size=_MAX_BODY_BYTES)
    app.router.add_get("/state", handlers.state)
    app.router.add_put("/rollout", handlers.roll_out)
    app.router.add_put("/introduction", handlers.introduce)
    app.router.add_post("/survey", handlers.survey)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    if address.startswith("/"):
        await web.UnixSite(runner, address).start()
    else:
        host, _, port = address.rpartition(":")
        await web.TCPSite(runner, host.strip("[]"), int(port)).start()
    return runner
