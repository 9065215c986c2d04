"""An authenticated WebSocket, before any sendonce message has crossed it."""

import asyncio
from dataclasses import dataclass

from aiohttp import ClientWebSocketResponse, web


@dataclass(frozen=True)
class Connection:
    socket: web.WebSocketResponse | ClientWebSocketResponse
    transport: asyncio.Transport
    identity: str
    """The name that the peer's own credential proves; empty for a shared key or token."""
    remote: str
    """The peer's address, for logs."""
    dialled: bool
    encrypted: bool
