"""The HTTP routes, all read-only, over whatever answers them: one worker or several."""

import logging
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from importlib import resources
from typing import Any, Protocol

import orjson
from aiohttp import web

from streamfilter.config.monitor import HttpSettings
from streamfilter.errors import StreamfilterError

log = logging.getLogger(__name__)

Json = dict[str, Any]
Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

MOST_STEPS = 1000
MOST_LISTED_ALARMS = 100
MOST_LISTED_STREAMS = 1000

_SCRIPTS = ("address", "api", "chart", "dom", "overview", "status", "stream", "timeline", "words")
_PAGE = {
    "/": ("index.html", "text/html"),
    **{f"/page/{name}.css": (f"{name}.css", "text/css") for name in ("style", "uplot/uPlot.min")},
    **{f"/page/{name}.js": (f"{name}.js", "text/javascript") for name in (*_SCRIPTS, "uplot/uPlot.iife.min")},
    "/page/icon.svg": ("icon.svg", "image/svg+xml"),
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class HttpError(Exception):
    """A request that is answered with an HTTP error and a sentence."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class Backend(Protocol):
    """What answers the routes."""

    async def metrics(self) -> bytes: ...
    async def why_unhealthy(self) -> list[str]: ...
    async def why_not_ready(self) -> list[str]: ...
    async def status(self) -> Json: ...
    async def stream(self, name: str, steps: int) -> Json: ...
    async def recent(self, name: str, after: int) -> Json: ...
    async def rows(self, name: str, after: int) -> Json: ...
    async def day(self, name: str) -> Json: ...
    async def streams(self, search: str, limit: int) -> Json: ...


@asynccontextmanager
async def listen(backend: Backend, settings: HttpSettings, path: str | None = None) -> AsyncIterator[str]:
    """Serve `backend` at the configured address, or else on the Unix socket `path`. Yields where."""
    runner = web.AppRunner(_application(backend), access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        site = web.UnixSite(runner, path) if path else web.TCPSite(runner, *settings.address())
        try:
            await site.start()
        except OSError as error:
            raise StreamfilterError(_cannot_listen(path or settings.listen, error)) from None
        if path:
            yield path
        else:
            host, port = runner.addresses[0][:2]
            url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
            log.info("status page at %s/ and metrics at %s/metrics", url, url, extra={"url": url})
            yield url
    finally:
        await runner.cleanup()


def _cannot_listen(address: str, error: OSError) -> str:
    cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or str(error)
    return (
        f"cannot listen on {address}: {cause.lower()}. Set http.listen (or STREAMFILTER_HTTP__LISTEN) "
        "to another address; port 0 takes any free port"
    )


def _application(backend: Backend) -> web.Application:
    async def metrics(request: web.Request) -> web.Response:
        content_type = "text/plain; version=0.0.4; charset=utf-8"
        return web.Response(body=await backend.metrics(), headers={"Content-Type": content_type})

    async def health(request: web.Request) -> web.Response:
        return _verdict(await backend.why_unhealthy())

    async def liveness(request: web.Request) -> web.Response:
        return _verdict([])  # Answering is the test. A restart cures nothing that is wrong with Kafka.

    async def readiness(request: web.Request) -> web.Response:
        return _verdict(await backend.why_not_ready())

    async def status(request: web.Request) -> web.Response:
        return _json(await backend.status())

    async def stream(request: web.Request) -> web.Response:
        return _json(await backend.stream(_id(request), _count(request, "steps", 1, MOST_STEPS)))

    async def recent(request: web.Request) -> web.Response:
        return _json(await backend.recent(_id(request), _count(request, "after", 0, 2**63)))

    async def rows(request: web.Request) -> web.Response:
        return _json(await backend.rows(_id(request), _count(request, "after", 0, 2**63)))

    async def day(request: web.Request) -> web.Response:
        return _json(await backend.day(_id(request)))

    async def streams(request: web.Request) -> web.Response:
        limit = _count(request, "limit", 100, MOST_LISTED_STREAMS)
        return _json(await backend.streams(request.query.get("q", ""), limit))

    routes: dict[str, Handler] = {
        "/metrics": metrics,
        "/healthz": health,
        "/livez": liveness,
        "/readyz": readiness,
        "/api/v1/status": status,
        "/api/v1/stream": stream,
        "/api/v1/recent": recent,
        "/api/v1/rows": rows,
        "/api/v1/day": day,
        "/api/v1/streams": streams,
        **{route: _file(*file) for route, file in _PAGE.items()},
    }
    application = web.Application(middlewares=[_refusals])
    application.add_routes(web.get(route, handler) for route, handler in routes.items())
    application.on_response_prepare.append(_add_headers)
    return application


def _id(request: web.Request) -> str:
    # In the query, because clients and proxies rewrite paths: "a//b" and ".." are ids too.
    if not (name := request.query.get("id")):
        raise HttpError(400, f"name the stream: {request.path}?id=<percent-encoded id>")
    return name


def _count(request: web.Request, name: str, default: int, most: int) -> int:
    text = request.query.get(name, str(default))
    if not (text.isascii() and text.isdigit() and len(text) < 20 and int(text) <= most):
        raise HttpError(400, f"{name} must be a whole number from 0 to {most}")
    return int(text)


def _verdict(reasons: list[str]) -> web.Response:
    return web.Response(status=503 if reasons else 200, text="\n".join(reasons or ["ok"]) + "\n")


def _json(document: Json, status: int = 200) -> web.Response:
    body = orjson.dumps(document, option=orjson.OPT_APPEND_NEWLINE)
    return web.Response(status=status, body=body, content_type="application/json")


def _file(name: str, content_type: str) -> Handler:
    async def handler(request: web.Request) -> web.Response:
        body = (resources.files("streamfilter.monitor") / "page" / name).read_bytes()
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    return handler


@web.middleware
async def _refusals(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except HttpError as refusal:
        return _json({"error": str(refusal)}, refusal.status)


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
