"""The HTTP routes for sources: their statuses, and their results as server-sent events."""

import asyncio

import msgspec
from aiohttp import web

from shardpipe.errors import UnavailableError
from shardpipe.spec.yaml_loader import suggestion
from shardpipe_worker.gateway.frontend.backend import Backend
from shardpipe_worker.gateway.frontend.outcomes import UnknownModelError
from shardpipe_worker.gateway.sources.source_clients import SourceBackend, SourceClients
from shardpipe_worker.gateway.sources.subscription import Subscription
from shardpipe_worker.transport.peer import Dialer

MAX_SUBSCRIBERS = 64
_KEEP_ALIVE_SECONDS = 5
_STALL_SECONDS = 60  # A subscriber that reads nothing for this long is disconnected.
_HEADERS = {
    "Content-Type": "text/event-stream",
    "Cache-Control": "no-store",
    "X-Accel-Buffering": "no",  # Tells an nginx proxy to pass each event on at once.
}


def mount_sources(app: web.Application, backend: SourceBackend, dialer: Dialer) -> SourceClients:
    """Add sources to a gateway. The caller must await `run` on the result."""
    clients = SourceClients(backend, dialer)
    handlers = _SourceHandlers(backend, clients)
    app.router.add_get("/sources", handlers.statuses)
    app.router.add_get("/sources/{source}/results", handlers.results, allow_head=False)
    app.on_shutdown.append(handlers.close)
    return clients


class _SourceHandlers:
    def __init__(self, backend: Backend, clients: SourceClients) -> None:
        self._backend = backend
        self._clients = clients

    async def statuses(self, _: web.Request) -> web.Response:
        self._clients.sync()
        body = msgspec.json.encode(self._clients.statuses())
        return web.Response(body=body, content_type="application/json")

    async def results(self, request: web.Request) -> web.StreamResponse:
        name = request.match_info["source"]
        self._check_source(name)
        if len(self._subscriptions()) >= MAX_SUBSCRIBERS:
            raise UnavailableError(f"{MAX_SUBSCRIBERS} clients subscribe here. Try again later.")
        response = web.StreamResponse(headers=_HEADERS)
        with self._clients.by_source[name].subscribe() as subscription:
            await response.prepare(request)
            try:
                while event := await _next_event(subscription):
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
        return [s for client in self._clients.by_source.values() for s in client.subscriptions]

    def _check_source(self, name: str) -> None:
        if self._backend.plan is None:
            raise UnavailableError(self._backend.unready_reason or "There is no plan yet.")
        self._clients.sync()
        known = self._clients.by_source
        if name not in known:
            advice = suggestion(name[:200], known) if known else "The spec names none."
            raise UnknownModelError(f"There is no source {name[:200]!r}. {advice}")


async def _next_event(subscription: Subscription) -> bytes | None:
    try:
        async with asyncio.timeout(_KEEP_ALIVE_SECONDS):
            return await subscription.get()
    except TimeoutError:
        return b":\n\n"  # An SSE comment, which keeps the connection alive.
