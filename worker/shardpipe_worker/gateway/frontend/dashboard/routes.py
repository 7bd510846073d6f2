"""The dashboard's routes: the page as one HTML document, and the overview that it polls."""

import asyncio
import base64
import hashlib
from collections.abc import AsyncIterator
from functools import cache
from importlib.resources import files
from string import Template

import msgspec
from aiohttp import web

from shardpipe.diagram.drawing import stylesheet
from shardpipe_worker.gateway.frontend.backend import Backend
from shardpipe_worker.gateway.frontend.dashboard.overview import TrafficSampler, overview


def add_dashboard_routes(app: web.Application, name: str, backend: Backend) -> None:
    traffic = TrafficSampler()

    async def serve_overview(request: web.Request) -> web.Response:
        body = overview(name, backend, traffic.stats(), request.query.get("width", ""))
        return web.Response(body=msgspec.json.encode(body), content_type="application/json")

    async def sample_traffic(_: web.Application) -> AsyncIterator[None]:
        task = asyncio.create_task(traffic.run())
        yield
        task.cancel()

    app.router.add_get("/", serve_page)
    app.router.add_get("/overview", serve_overview)
    app.cleanup_ctx.append(sample_traffic)


async def serve_page(_: web.Request) -> web.Response:
    """Serve the page. It is the same for every pipeline, so it needs no token."""
    html, headers = _build_page()
    return web.Response(text=html, content_type="text/html", headers=headers)


@cache
def _build_page() -> tuple[str, dict[str, str]]:
    """Return the HTML, and headers whose policy lets only the page's own script run."""
    style = _read("page.css") + stylesheet()
    script = _read("overview.js") + _read("try_image.js")
    policy = (
        "default-src 'none'",
        f"script-src {_digest(script)}",
        f"style-src {_digest(style)}",
        "connect-src 'self'",
        "img-src data:",
        "base-uri 'none'",
        "form-action 'none'",
        "frame-ancestors 'none'",
    )
    return Template(_read("page.html")).substitute(style=style, script=script), {
        "Content-Security-Policy": "; ".join(policy),
        "X-Content-Type-Options": "nosniff",
        "Referrer-Policy": "no-referrer",
        "Cache-Control": "no-cache",
    }


def _read(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
