"""What the admin listener answers at each path."""

from functools import partial
from http import HTTPStatus
from importlib.resources import files

import msgspec
from aiohttp import web
from prometheus_client import generate_latest

from ..stats import Observed
from .history import History
from .metrics import registry_for
from .survey import survey

PROMETHEUS_TEXT = "text/plain; version=0.0.4; charset=utf-8"
PAGE_FILES = {
    "/": ("page.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/chart.js": ("chart.js", "text/javascript"),
    "/units.js": ("units.js", "text/javascript"),
}


def routes(site: Observed, history: History) -> list[web.RouteDef]:
    registry = registry_for(site)

    async def health(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readiness(_: web.Request) -> web.Response:
        if site.draining:
            why = "draining"
        elif site.ready:
            return web.Response(text="ready\n")
        else:
            why = "no link" if site.settings.role == "connect" else "not listening"
        return web.Response(status=HTTPStatus.SERVICE_UNAVAILABLE, text=f"{why}\n")

    async def metrics(_: web.Request) -> web.Response:
        body = generate_latest(registry)
        return web.Response(body=body, headers={"Content-Type": PROMETHEUS_TEXT})

    async def status(_: web.Request) -> web.Response:
        return _json(survey(site))

    async def samples(_: web.Request) -> web.Response:
        return _json(list(history.samples))

    return [
        web.get("/healthz", health),
        web.get("/readyz", readiness),
        web.get("/metrics", metrics),
        web.get("/status", status),
        web.get("/history", samples),
        *(web.get(path, partial(_page_file, *file)) for path, file in PAGE_FILES.items()),
    ]


async def _page_file(name: str, content_type: str, _: web.Request) -> web.Response:
    body = files(__package__).joinpath(name).read_bytes()
    return web.Response(body=body, content_type=content_type, charset="utf-8")


def _json(document: object) -> web.Response:
    return web.Response(body=msgspec.json.encode(document) + b"\n", content_type="application/json")
