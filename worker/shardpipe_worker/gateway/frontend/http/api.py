"""The gateway's HTTP routes: the Open Inference Protocol v2, the page, plan and metrics."""

import asyncio
from collections.abc import AsyncIterator

import msgspec
import prometheus_client
from aiohttp import hdrs, web
from aiohttp.typedefs import Handler

from shardpipe.arrays import size_bytes
from shardpipe.errors import ShardpipeError
from shardpipe.protocol.body import (
    JSON_LENGTH_HEADER,
    decode_request,
    encode_reply,
    parse_json_length,
    request_for_files,
)
from shardpipe.protocol.metadata import model_config, server_metadata
from shardpipe.protocol.request import InferRequest
from shardpipe.units import KIB
from shardpipe_worker.gateway.admission.memory_limiter import MemoryLimiter
from shardpipe_worker.gateway.frontend.backend import Backend
from shardpipe_worker.gateway.frontend.dashboard.document import document
from shardpipe_worker.gateway.frontend.dashboard.overview import overview
from shardpipe_worker.gateway.frontend.dashboard.traffic import Traffic
from shardpipe_worker.gateway.frontend.endpoint import Endpoint, off_loop_if_large
from shardpipe_worker.gateway.frontend.http.transfer import Upload, send
from shardpipe_worker.gateway.frontend.http.websocket import Sockets
from shardpipe_worker.gateway.frontend.outcomes import Failure, message_for, recorded

MAX_WAITING = 128
"""Each request that waits for admission has a few hundred KiB of its body buffered."""

RETRY_AFTER_SECONDS = 1

_SHUTDOWN_SECONDS = 5


def http_app(
    name: str, backend: Backend, token: str | None, admission: MemoryLimiter | None = None
) -> web.Application:
    """Give this and `serve_grpc` the same `admission` for one bound on both."""
    endpoint, admission = Endpoint(name, backend, token), admission or MemoryLimiter()
    routes, sockets = _Routes(endpoint, admission), Sockets(endpoint, admission)
    app = web.Application(middlewares=[_errors_as_json, routes.authorize])
    app.router.add_get("/v2/health/live", routes.live)
    app.router.add_get("/v2/health/ready", routes.ready)
    app.router.add_get("/v2", routes.server)
    app.router.add_get("/v2/", routes.server)
    app.router.add_post("/v2/repository/index", routes.index)
    for model in ("/v2/models/{model}", "/v2/models/{model}/versions/{version}"):
        app.router.add_get(model, routes.metadata)
        app.router.add_get(f"{model}/ready", routes.model_ready)
        app.router.add_get(f"{model}/config", routes.config)
        app.router.add_post(f"{model}/infer", routes.infer)
    app.router.add_get("/v2/models/{model}/stream", sockets.serve, allow_head=False)
    app.router.add_get("/plan", routes.plan)
    app.router.add_get("/metrics", routes.metrics)
    app.router.add_get("/", routes.page)
    app.router.add_get("/overview", routes.overview)
    app.cleanup_ctx.append(routes.following_traffic)
    return app


async def serve_http(app: web.Application, host: str, port: int) -> web.AppRunner:
    """Listens until the runner's `cleanup`. A client that disconnects cancels its request."""
    runner = web.AppRunner(
        app,
        handler_cancellation=True,
        access_log=None,
        shutdown_timeout=_SHUTDOWN_SECONDS,
        read_bufsize=64 * KIB,
    )
    await runner.setup()
    try:
        await web.TCPSite(runner, host, port).start()
    except OSError:
        await runner.cleanup()
        raise
    return runner


class _Routes:
    def __init__(self, endpoint: Endpoint, admission: MemoryLimiter) -> None:
        self._endpoint = endpoint
        self._admission = admission
        self._traffic = Traffic()

    async def following_traffic(self, _: web.Application) -> AsyncIterator[None]:
        following = asyncio.create_task(self._traffic.follow())
        yield
        following.cancel()

    @web.middleware
    async def authorize(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.match_info.handler not in (self.live, self.ready, self.model_ready, self.page):
            self._endpoint.authorize(request.headers.get(hdrs.AUTHORIZATION, ""))
        return await handler(request)

    async def live(self, _: web.Request) -> web.Response:
        return _json({"live": True})

    async def ready(self, _: web.Request) -> web.Response:
        # The specification calls the key `live` here too, while clients read `ready`.
        return self._readiness({"live": True})

    async def model_ready(self, request: web.Request) -> web.Response:
        self._check_model(request)
        return self._readiness({"name": self._endpoint.name})

    async def server(self, _: web.Request) -> web.Response:
        return _json(server_metadata())

    async def index(self, _: web.Request) -> web.Response:
        return _json(self._endpoint.index())

    async def metadata(self, request: web.Request) -> web.Response:
        self._check_model(request)
        return _json(self._endpoint.metadata())

    async def config(self, request: web.Request) -> web.Response:
        self._check_model(request)
        return _json(model_config(self._endpoint.metadata()))

    async def plan(self, _: web.Request) -> web.Response:
        return _json(self._endpoint.plan())

    async def page(self, _: web.Request) -> web.Response:
        page = document()
        return web.Response(text=page.html, content_type="text/html", headers=page.headers)

    async def overview(self, request: web.Request) -> web.Response:
        name, backend = self._endpoint.name, self._endpoint.backend
        width = request.query.get("width", "")
        return _json(overview(name, backend, self._traffic.figures(), width))

    async def metrics(self, _: web.Request) -> web.Response:
        headers = {"Content-Type": prometheus_client.CONTENT_TYPE_LATEST}
        return web.Response(body=prometheus_client.generate_latest(), headers=headers)

    async def infer(self, request: web.Request) -> web.StreamResponse:
        with recorded("http") as call, self._admission.ticket(MAX_WAITING) as ticket:
            self._check_model(request)
            self._endpoint.check_ready()
            self._endpoint.check_room(self._admission.waiting)
            inference = await self._read(request, Upload(request, self._admission, ticket))
            outputs = await self._endpoint.infer(inference, call)
            binary = inference.binary_outputs
            del inference  # The inputs need not wait for a slow reader of the reply.
            reply = await off_loop_if_large(
                sum(map(size_bytes, outputs.values())),
                encode_reply,
                self._endpoint.name,
                call.request_id,
                outputs,
                binary,
            )
            return await send(request, reply)

    async def _read(self, request: web.Request, upload: Upload) -> InferRequest:
        if request.content_type == "multipart/form-data":
            return request_for_files(await upload.form_files(), *self._endpoint.signature())
        json_bytes = parse_json_length(request.headers.get(JSON_LENGTH_HEADER))
        body = await upload.body(aligned_at=json_bytes or 0)
        signature = self._endpoint.signature()
        return await off_loop_if_large(len(body), decode_request, body, json_bytes, *signature)

    def _check_model(self, request: web.Request) -> None:
        path = request.match_info
        self._endpoint.check_model(path["model"], path.get("version", ""))

    def _readiness(self, fields: dict[str, object]) -> web.Response:
        if (reason := self._endpoint.backend.unready_reason) is None:
            return _json({**fields, "ready": True})
        return _json({**fields, "ready": False, "error": reason}, Failure.UNAVAILABLE.http_status)


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except web.HTTPError as error:
        message = f"{error.reason}: {request.method} {request.rel_url.raw_path}"
        response = _json({"error": message}, error.status)
        if hdrs.ALLOW in error.headers:
            response.headers[hdrs.ALLOW] = error.headers[hdrs.ALLOW]
        return response
    except ConnectionResetError:
        return web.Response()  # Nobody is left to tell, and aiohttp would log a traceback.
    except ShardpipeError as error:
        failure = Failure.of(error)
        response = _json({"error": message_for(error)}, failure.http_status)
        if failure is Failure.UNAUTHORIZED:
            response.headers[hdrs.WWW_AUTHENTICATE] = "Bearer"
        elif failure is Failure.UNAVAILABLE:
            response.headers[hdrs.RETRY_AFTER] = str(RETRY_AFTER_SECONDS)
        return response


def _json(value: object, status: int = 200) -> web.Response:
    # KServe's client shows an error's text only if the content type has no charset.
    body = msgspec.json.encode(value)
    return web.Response(body=body, status=status, content_type="application/json")
