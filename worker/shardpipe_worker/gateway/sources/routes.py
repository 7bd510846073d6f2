"""The HTTP routes for sources: how they are doing, and their results as server-sent events."""

import asyncio

import msgspec
from aiohttp import web

from shardpipe.errors import UnavailableError
from shardpipe.spec.yaml_loader import suggestion
from shardpipe_worker.gateway.frontend.backend import Backend
from shardpipe_worker.gateway.frontend.outcomes import UnknownModelError
from shardpipe_worker.gateway.sources.source_client import SourceClient
from shardpipe_worker.gateway.sources.source_clients import SourceClients
from shardpipe_worker.gateway.sources.subscription import Subscription

MAX_SUBSCRIBERS = 64
_KEEP_ALIVE_SECONDS = 5
_STALL_SECONDS = 60
"""A subscriber that reads nothing for this long loses its place."""
_HEADERS = {
    "Content-Type": "text/event-stream",
    "Cache-Control": "no-store",
    "X-Accel-Buffering": "no",
}


def add_source_routes(app: web.Application, backend: Backend, tuners: SourceClients) -> None:
    routes = _Routes(backend, tuners)
    app.router.add_get("/sources", routes.statuses)
    app.router.add_get("/sources/{source}/results", routes.results, allow_head=False)
    app.on_shutdown.append(routes.close)


class _Routes:
    def __init__(self, backend: Backend, tuners: SourceClients) -> None:
        self._backend = backend
        self._tuners = tuners

    async def statuses(self, _: web.Request) -> web.Response:
        self._tuners.tune()
        body = msgspec.json.encode(self._tuners.statuses())
        return web.Response(body=body, content_type="application/json")

    async def results(self, request: web.Request) -> web.StreamResponse:
        tuner = self._find(request.match_info["source"])
        if len(self._subscriptions()) >= MAX_SUBSCRIBERS:
            raise UnavailableError(f"{MAX_SUBSCRIBERS} clients subscribe here. Try again later.")
        response = web.StreamResponse(headers=_HEADERS)
        with tuner.subscribe() as subscription:
            await response.prepare(request)
            try:
                while event := await _next(subscription):
                    async with asyncio.timeout(_STALL_SECONDS):
                        await response.write(event)
            except TimeoutError:
                if request.transport:
                    request.transport.abort()
        return response

    async def close(self, _: web.Application) -> None:
        for subscription in self._subscriptions():
            subscription.close()

    def _subscriptions(self) -> list[Subscription]:
        return [one for tuner in self._tuners.by_source.values() for one in tuner.subscriptions]

    def _find(self, name: str) -> SourceClient:
        if self._backend.plan is None:
            raise UnavailableError(self._backend.unready_reason or "There is no plan yet.")
        self._tuners.tune()
        known = self._tuners.by_source
        if name not in known:
            advice = suggestion(name[:200], known) if known else "The spec names none."
            raise UnknownModelError(f"There is no source {name[:200]!r}. {advice}")
        return known[name]


async def _next(subscription: Subscription) -> bytes | None:
    try:
        async with asyncio.timeout(_KEEP_ALIVE_SECONDS):
            return await subscription.get()
    except TimeoutError:
        return b":\n\n"
