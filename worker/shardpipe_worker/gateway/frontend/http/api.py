"""The gateway's HTTP routes: the Open Inference Protocol v2, the plan and the metrics."""

import msgspec
import prometheus_client
from aiohttp import hdrs, web
from aiohttp.typedefs import Handler

from shardpipe.errors import ShardpipeError
from shardpipe.protocol import body
from shardpipe.protocol.metadata import model_config, server_metadata
from shardpipe.protocol.request import InferRequest
from shardpipe.units import KIB
from shardpipe_worker.gateway.frontend.dashboard.routes import add_dashboard_routes, serve_page
from shardpipe_worker.gateway.frontend.endpoint import Endpoint, off_loop_if_large
from shardpipe_worker.gateway.frontend.http.transfer import Upload, send_body
from shardpipe_worker.gateway.frontend.http.websocket import WebSocketRoute
from shardpipe_worker.gateway.frontend.outcomes import ErrorStatus, error_message, record_request

MAX_WAITING = 128
"""Each request that waits for admission has a few hundred KiB of its body buffered."""

RETRY_AFTER_SECONDS = 1

_SHUTDOWN_SECONDS = 5


def http_app(endpoint: Endpoint) -> web.Application:
    handlers, websockets = _HttpHandlers(endpoint), WebSocketRoute(endpoint)
    app = web.Application(middlewares=[_errors_as_json, handlers.authorize])
    app.router.add_get("/v2/health/live", handlers.live)
    app.router.add_get("/v2/health/ready", handlers.ready)
    app.router.add_get("/v2", handlers.server_metadata)
    app.router.add_get("/v2/", handlers.server_metadata)
    app.router.add_post("/v2/repository/index", handlers.index)
    for model in ("/v2/models/{model}", "/v2/models/{model}/versions/{version}"):
        app.router.add_get(model, handlers.metadata)
        app.router.add_get(f"{model}/ready", handlers.model_ready)
        app.router.add_get(f"{model}/config", handlers.config)
        app.router.add_post(f"{model}/infer", handlers.infer)
    app.router.add_get("/v2/models/{model}/stream", websockets.serve, allow_head=False)
    app.router.add_get("/plan", handlers.plan)
    app.router.add_get("/metrics", handlers.metrics)
    add_dashboard_routes(app, endpoint.name, endpoint.backend)
    return app


async def serve_http(app: web.Application, host: str, port: int) -> web.AppRunner:
    """Listen until the runner's `cleanup`. A client that disconnects cancels its request."""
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


class _HttpHandlers:
    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint

    @web.middleware
    async def authorize(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.match_info.handler not in (self.live, self.ready, self.model_ready, serve_page):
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

    async def server_metadata(self, _: web.Request) -> web.Response:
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

    async def metrics(self, _: web.Request) -> web.Response:
        headers = {"Content-Type": prometheus_client.CONTENT_TYPE_LATEST}
        return web.Response(body=prometheus_client.generate_latest(), headers=headers)

    async def infer(self, request: web.Request) -> web.StreamResponse:
        endpoint, limiter = self._endpoint, self._endpoint.memory_limiter
        with record_request("http") as record, limiter.reserve(MAX_WAITING) as reservation:
            self._check_model(request)
            endpoint.check_ready()
            endpoint.check_overload()
            inference = await self._read_request(request, Upload(request, limiter, reservation))
            outputs = await endpoint.infer(inference, record)
            binary = inference.binary_outputs
            del inference  # Free the inputs now: the client may be slow to read the reply.
            reply = await off_loop_if_large(
                outputs, body.encode_reply, endpoint.name, record.request_id, outputs, binary
            )
            return await send_body(request, reply)

    async def _read_request(self, request: web.Request, upload: Upload) -> InferRequest:
        if request.content_type == "multipart/form-data":
            return body.request_for_files(await upload.form_files(), *self._endpoint.signature())
        json_bytes = body.parse_json_length(request.headers.get(body.JSON_LENGTH_HEADER))
        data = await upload.body(aligned_at=json_bytes or 0)
        signature = self._endpoint.signature()
        return await off_loop_if_large(len(data), body.decode_request, data, json_bytes, *signature)

    def _check_model(self, request: web.Request) -> None:
        path = request.match_info
        self._endpoint.check_model(path["model"], path.get("version", ""))

    def _readiness(self, fields: dict[str, object]) -> web.Response:
        if (reason := self._endpoint.backend.unready_reason) is None:
            return _json({**fields, "ready": True})
        status = ErrorStatus.UNAVAILABLE.http_status
        return _json({**fields, "ready": False, "error": reason}, status)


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
        return web.Response()  # The client is gone, and aiohttp would log a traceback.
    except ShardpipeError as error:
        status = ErrorStatus.of(error)
        response = _json({"error": error_message(error)}, status.http_status)
        if status is ErrorStatus.UNAUTHORIZED:
            response.headers[hdrs.WWW_AUTHENTICATE] = "Bearer"
        elif status is ErrorStatus.UNAVAILABLE:
            response.headers[hdrs.RETRY_AFTER] = str(RETRY_AFTER_SECONDS)
        return response


def _json(value: object, status: int = 200) -> web.Response:
    # KServe's client shows an error's text only if the content type has no charset.
    data = msgspec.json.encode(value)
    return web.Response(body=data, status=status, content_type="application/json")
