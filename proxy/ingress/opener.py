"""What a listener needs from the link side to carry a client."""

from typing import Protocol

from ...protocol.wire.request import Request
from ..transport.connection import AppConnection


class OpenStream(Protocol):
    def join(self, connection: AppConnection) -> None:
        """Carry this connection from now on. The stream closes or resets it."""

    def abort(self) -> None:
        """Give the stream up without joining it."""


class Opener(Protocol):
    async def open(self, request: Request, forward: str, peer: str | None) -> OpenStream:
        """Wait, for a bounded time, for a link and then for any confirmation that was requested.

        `forward` names the listener in logs and metrics. Raises OpenError, already logged.
        """
