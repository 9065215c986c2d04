"""What both halves do: run a site's session over ssh's pipes, with two streams on it.

Each half opens one stream for what it reads, and accepts one for what it writes. So the directions
end independently, as ssh's do: a command may stop reading and go on printing. Accepting that one
stream is all that a half does for its peer. It has no targets to dial, and no listener.
"""

import asyncio
import logging
import os
import pwd
import socket
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

from ...cache.errors import CacheError
from ...cache.tasks import contained
from ...protocol.wire.request import Cause, Request
from ..errors import LinkError, OpenError
from ..link.pipes import Pipes
from ..session.hello_exchange import HelloExchange
from ..session.peer import PeerSession
from ..session.registry import SessionRegistry
from ..session.shared import Shared
from ..settings.model import MIB, Settings
from ..settings.user_cache import user_cache_url
from ..transport.connection import AppConnection
from ..tuning import tune_allocator, tune_collector
from .bootstrap import FarRequest
from .descriptors import Inlet, Outlet
from .process import say

log = logging.getLogger(__name__)

CACHE_SIZE = 64 * MIB
BUFFER_SIZE = 128 * MIB
STORE_TIMEOUT = 5.0
"""At each end of a run. A site waits less at its start, since it can link anew later."""
HELLO_TIMEOUT = 120.0
"""The other half may still be starting, on a busy host."""
SWEEP_INTERVAL = 1.0


def half_settings(request: FarRequest) -> Settings:
    password_file = os.environ.get("SENDONCE_CACHE_PASSWORD_FILE")
    return Settings(
        "connect",
        name=f"{_user()}@{socket.gethostname()}"[:255],
        cache=None if request.cache == "none" else request.cache or user_cache_url(),
        cache_password=os.environ.get("SENDONCE_CACHE_PASSWORD"),
        cache_password_file=Path(password_file) if password_file else None,
        cache_size=CACHE_SIZE,
        buffer_size=BUFFER_SIZE,
        unpack=request.unpack or "auto",
        bwlimit=float(request.bwlimit) if request.bwlimit else None,
    )


class Half:
    link: asyncio.Task[str]
    """Runs for as long as the link does, and gives the reason for its end."""
    session: PeerSession

    def __init__(self, settings: Settings, pipes: Pipes, inlet: Inlet, outlet: Outlet) -> None:
        self.inlet, self.outlet = inlet, outlet
        self._settings = settings
        self._pipes = pipes

    @asynccontextmanager
    async def linked(self, verbose: bool) -> AsyncIterator[None]:
        """Raises LinkError if the link does not come up."""
        _log_to_stderr(verbose)
        tune_allocator()
        shared = await self._start_shared()
        tune_collector()
        try:
            await self._greet(shared)
            sweeper = asyncio.create_task(self._sweep())
            try:
                name = "stdout" if self._pipes.dialled else "stdin"
                self.session.open(Request(name, 0), name).join(self.inlet)
                yield
            finally:
                sweeper.cancel()
                self.session.abort("the run has ended")
                await asyncio.wait([self.link])
        finally:
            await self._pipes.close()
            shared.workers.close()
            with suppress(TimeoutError):
                await asyncio.wait_for(shared.cache.close(), STORE_TIMEOUT)

    async def dial(self, request: Request, identity: str) -> AppConnection:
        """Where the peer's stream leads, whatever it asks for."""
        if self.outlet.is_joined:
            raise OpenError(Cause.NOT_ALLOWED, "a run has one stream in each direction")
        self.outlet.is_joined = True
        return self.outlet

    async def start_tls(self, tcp: object, request: Request, protocols: Sequence[str]) -> NoReturn:
        raise OpenError(Cause.NOT_ALLOWED, "a run has no TLS")

    async def _start_shared(self) -> Shared:
        try:
            shared = Shared.from_settings(self._settings, self)
            await asyncio.wait_for(shared.cache.start(STORE_TIMEOUT), STORE_TIMEOUT + 1)
        except (CacheError, TimeoutError, ImportError) as error:  # A Python may lack SQLite.
            log.warning("going on without a cache: %s", str(error) or "its disk does not answer")
            shared = Shared.from_settings(replace(self._settings, cache=None), self)
        return shared

    async def _greet(self, shared: Shared) -> None:
        linked: asyncio.Future[PeerSession] = asyncio.Future()
        hellos = HelloExchange(shared, SessionRegistry(shared), HELLO_TIMEOUT)
        self.link = asyncio.create_task(hellos.run(self._pipes, linked.set_result))
        await first_of(self.link, linked)
        if not linked.done():
            raise LinkError(self.link.result())
        self.session = session = linked.result()
        # Nothing can resume this link.
        self.link.add_done_callback(lambda _: session.close("the link has ended"))

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(SWEEP_INTERVAL)
            with contained("the sweep"):
                self.session.sweep(time.monotonic())
                self.outlet.look_for_reader()


async def first_of(*futures: asyncio.Future[Any], timeout: float | None = None) -> None:
    await asyncio.wait(futures, timeout=timeout, return_when=asyncio.FIRST_COMPLETED)


class _Say(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        error = f": {record.exc_info[1]!r}" if record.exc_info else ""
        say(f"on {socket.gethostname()}: {record.getMessage()}{error}")


def _log_to_stderr(verbose: bool) -> None:
    """Stderr is the command's. A site's warnings about links and streams would mean little here."""
    logging.basicConfig(level=logging.ERROR, handlers=[_Say()])
    for name in (__name__, "sendonce.cache"):
        logging.getLogger(name).setLevel(logging.WARNING if verbose else logging.CRITICAL)
    if verbose:  # A site waits a minute before it warns of an absent Redis. Most runs are shorter.
        logging.getLogger("sendonce.cache.breaker").setLevel(logging.INFO)
    # It warns of two sites on one cache, which is as it should be for a run to this same host.
    logging.getLogger("sendonce.cache.tier").setLevel(logging.ERROR)


def _user() -> str:
    with suppress(KeyError):
        return pwd.getpwuid(os.getuid()).pw_name
    return str(os.getuid())
