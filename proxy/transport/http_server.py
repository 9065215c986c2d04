"""aiohttp's server for one connection that a stranger may have made."""

import asyncio
import logging
from http import HTTPStatus

from aiohttp import web

from ...cache.tasks import contained

# aiohttp's records quote malformed headers, and so can hold a token.
logging.getLogger("aiohttp").setLevel(logging.CRITICAL + 1)


class BoundedHandler(web.RequestHandler):
    """Takes `limit` bytes in all. aiohttp's own limits are by the line, and allow far more."""

    def __init__(self, server: web.Server, limit: int) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            auto_decompress=False,
            tcp_keepalive=False,
            max_line_size=limit,
            max_field_size=limit,
        )
        self.limit: int | None = limit
        self.received = 0
        self.refusal: HTTPStatus | None = None
        """The answer to a request that could not be read."""
        self.settled = asyncio.Event()
        """Set once it has refused the request, or the connection has closed."""

    def data_received(self, data: bytes) -> None:
        self.received += len(data)
        if self.limit is None or self.received <= self.limit:
            super().data_received(data)
        elif self.transport is not None:
            self.refusal = status = HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE
            self.transport.write(f"HTTP/1.1 {status} {status.phrase}\r\n\r\n".encode())
            self.force_close()
            self.settled.set()

    def connection_lost(self, exc: BaseException | None) -> None:
        super().connection_lost(exc)
        self.settled.set()

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """Unlike aiohttp's own, this quotes nothing of the request."""
        if status == HTTPStatus.INTERNAL_SERVER_ERROR and exc is not None:
            with contained("an HTTP request"):
                raise exc
        self.refusal = HTTPStatus(status)
        self.settled.set()
        return plain_answer(self.refusal)


def plain_answer(status: int) -> web.Response:
    answer = web.Response(status=status, text=f"{HTTPStatus(status).phrase}\n")
    answer.headers["Server"] = "sendonce"
    answer.force_close()
    return answer
