"""An application's connection, as a stream uses it."""

from collections.abc import Sequence
from typing import Protocol

from ...protocol.buffers import Bytes
from .readiness import Callback


class CutOffError(ConnectionResetError):
    """The other end closed in order, but without the proof that it had said everything."""


class BrokenTlsError(ConnectionResetError):
    """TLS to a target failed after its handshake. The text says why, and is for both operators."""


class AppConnection(Protocol):
    """Never blocks, and buffers next to nothing, so that the stream's budget sees every byte."""

    cost: int
    """The most that its own buffers hold."""

    def recv_into(self, buffer: memoryview) -> int:
        """0 is a clean end. Raises BlockingIOError if dry, and another OSError if cut off."""

    def send(self, pieces: Sequence[Bytes]) -> int:
        """How many bytes were taken. Raises as `recv_into` does.

        If its first error is BrokenPipeError, the other end had closed in order. Any other error
        may have been the only word of a reset, after which `recv_into` reports an end.
        """

    def on_readable(self, callback: Callback | None) -> None:
        """Call back for as long as `recv_into` may have something to say; None stops that."""

    def on_writable(self, callback: Callback | None) -> None:
        """Call back for as long as `send` may take more; None stops that."""

    def end(self) -> None:
        """Half-close, after all that `send` took. May raise OSError."""

    def unsent(self) -> int:
        """Bytes that `send` took and the application's host has not acknowledged."""

    def error(self) -> OSError | None:
        """What a `send` would raise, asked while nothing reads or writes the connection."""

    def hold_more(self, more: bool) -> None:
        """While this is on, `send` fills the kernel's buffer further than `on_writable` would."""

    def close(self) -> None:
        """Let go after both directions have ended cleanly. What `send` took still arrives."""

    def cut_off(self) -> None:
        """Let go, and pass on a CutOffError. The application's host has taken all that was sent.

        Over TLS that is a close without close_notify. Anything else can say it only by a reset.
        """

    def abort(self) -> None:
        """Reset now. Does nothing once the connection has been let go."""
