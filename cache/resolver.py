"""Name look-ups that cannot hold each other up. The proxy uses them too.

The event loop's own runs only two at once. Here each name has a thread of its own, which asks the
system's resolver. Callers share a look-up that is under way, and no answer is kept.
"""

import asyncio
import errno
import socket
import threading
from contextlib import suppress
from copy import copy
from typing import Any

import aiohappyeyeballs

MAX_LOOKUPS = 256
"""Under way at once, for one resolver. More wait their turn."""
NEXT_ADDRESS_SECONDS = 0.25
"""How long an address that does not answer delays the dial to the next."""

Place = tuple[Any, Any, int, str, Any]
"""One item of what `socket.getaddrinfo` gives."""


class Resolver:
    """Links, targets and Redis have one each, so that none of them can use up another's turns."""

    def __init__(self) -> None:
        self._turns = asyncio.Semaphore(MAX_LOOKUPS)
        self._under_way: dict[str, asyncio.Future[list[Place] | Exception]] = {}

    async def resolve(self, host: str) -> list[Place]:
        """Raises OSError, or ValueError for a malformed name. The caller bounds the time."""
        if host not in self._under_way:
            await self._turns.acquire()
            if host in self._under_way:
                self._turns.release()
            else:
                self._start(host)
        outcome = await asyncio.shield(self._under_way[host])
        if isinstance(outcome, Exception):
            raise copy(outcome)
        return outcome

    async def connect(self, host: str, port: int, seconds: float | None = None) -> socket.socket:
        """To whichever of the host's addresses answers first, within `seconds` of the look-up."""
        places = [
            (*rest, (ip, port, *scope)) for *rest, (ip, _, *scope) in await self.resolve(host)
        ]
        async with asyncio.timeout(seconds):
            sock = await aiohappyeyeballs.start_connection(
                places,  # type: ignore[arg-type]
                happy_eyeballs_delay=NEXT_ADDRESS_SECONDS,
            )
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return sock

    def _start(self, host: str) -> None:
        loop = asyncio.get_running_loop()

        def look_up() -> None:
            outcome: list[Place] | Exception
            try:
                outcome = list(socket.getaddrinfo(host, None, 0, socket.SOCK_STREAM))
            except Exception as error:
                outcome = error.with_traceback(None)
            with suppress(RuntimeError):  # The loop has closed meanwhile.
                loop.call_soon_threadsafe(self._finish, host, outcome)

        try:
            # A look-up cannot be interrupted, and must not hold up the process's exit.
            threading.Thread(target=look_up, name="resolver", daemon=True).start()
        except RuntimeError:
            self._turns.release()
            raise OSError(errno.EAGAIN, "no thread could be started to look the name up") from None
        self._under_way[host] = loop.create_future()

    def _finish(self, host: str, outcome: list[Place] | Exception) -> None:
        self._under_way.pop(host).set_result(outcome)
        self._turns.release()
