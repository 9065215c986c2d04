"""What the admin listener answers at each path."""

from http import HTTPStatus
from importlib.resources import files
from typing import NamedTuple

import msgspec
from prometheus_client import generate_latest

from ..stats import Observed
from .history import History
from .metrics import registry_for
from .survey import survey

PROMETHEUS_TEXT = "text/plain; version=0.0.4; charset=utf-8"
PAGE_FILES = {
    "/": ("page.html", "text/html; charset=utf-8"),
    "/page.css": ("page.css", "text/css; charset=utf-8"),
    "/page.js": ("page.js", "text/javascript; charset=utf-8"),
    "/chart.js": ("chart.js", "text/javascript; charset=utf-8"),
    "/units.js": ("units.js", "text/javascript; charset=utf-8"),
}


class Answer(NamedTuple):
    status: HTTPStatus
    body: bytes
    content_type: str = "text/plain; charset=utf-8"


def refusal(status: HTTPStatus) -> Answer:
    return Answer(status, f"{status.phrase}\n".encode())


class Routes:
    def __init__(self, site: Observed, history: History) -> None:
        self._site = site
        self._history = history
        self._registry = registry_for(site)

    def answer(self, path: str) -> Answer:
        match path:
            case "/healthz":
                return Answer(HTTPStatus.OK, b"ok\n")
            case "/readyz":
                return self._readiness()
            case "/metrics":
                return Answer(HTTPStatus.OK, generate_latest(self._registry), PROMETHEUS_TEXT)
            case "/status":
                return _json(survey(self._site))
            case "/history":
                return _json(list(self._history.samples))
        if path not in PAGE_FILES:
            return refusal(HTTPStatus.NOT_FOUND)
        name, content_type = PAGE_FILES[path]
        return Answer(HTTPStatus.OK, files(__package__).joinpath(name).read_bytes(), content_type)

    def _readiness(self) -> Answer:
        if self._site.draining:
            return Answer(HTTPStatus.SERVICE_UNAVAILABLE, b"draining\n")
        if self._site.ready:
            return Answer(HTTPStatus.OK, b"ready\n")
        why = b"no link\n" if self._site.settings.role == "connect" else b"not listening\n"
        return Answer(HTTPStatus.SERVICE_UNAVAILABLE, why)


def _json(document: object) -> Answer:
    return Answer(HTTPStatus.OK, msgspec.json.encode(document) + b"\n", "application/json")
