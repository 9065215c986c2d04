"""Keeps `connect`'s links up, for ever, and looks for the processes that hold broken streams."""

import asyncio
import logging
import random
import time
from weakref import WeakKeyDictionary

from ...cache.resolver import Resolver
from ...cache.tasks import Tasks
from ..errors import LinkError
from ..link.dial import dial
from ..settings.model import PeerAddress
from ..trust.credentials import Credentials
from .hello_exchange import HelloExchange
from .peer import PeerSession
from .registry import SessionRegistry
from .shared import Shared

log = logging.getLogger(__name__)

FIRST_BACKOFF = 0.1
MAX_BACKOFF = 5.0
SEEK_INTERVAL = 0.5
REPEAT_COMPLAINT = 60.0


class Dialler:
    def __init__(
        self,
        shared: Shared,
        credentials: Credentials,
        registry: SessionRegistry,
        hellos: HelloExchange,
    ) -> None:
        self._shared = shared
        self._credentials = credentials
        self._registry = registry
        self._hellos = hellos
        self._tasks = Tasks()
        self._resolver = Resolver()
        self._addresses: WeakKeyDictionary[PeerSession, PeerAddress] = WeakKeyDictionary()
        self._complaints: dict[PeerAddress, tuple[str, float]] = {}

    def start(self) -> None:
        for _ in range(self._shared.settings.links):
            self._tasks.keep_running(self._keep_linked, "the dialler")
        self._tasks.keep_running(self._seek, "the search for lost links")

    async def close(self) -> None:
        await self._tasks.close()

    async def _keep_linked(self) -> None:
        backoff = FIRST_BACKOFF
        while True:
            for address in self._shared.settings.dial:
                session, link = await self._link(address, resume_only=False)
                if session is not None:
                    # A draining peer keeps its link for the old streams, beside the next one.
                    await _first_of(link, session.draining)
                    if not session.closed:
                        backoff = FIRST_BACKOFF
                    break
            await asyncio.sleep(backoff * random.uniform(0.5, 1))
            backoff = min(2 * backoff, MAX_BACKOFF)

    async def _seek(self) -> None:
        """A redial may reach another replica. This goes on dialling until it finds the old one."""
        while True:
            await asyncio.sleep(SEEK_INTERVAL * random.uniform(0.5, 1.5))
            sessions = self._registry.sessions
            lost = [it for it in sessions if it.link is None and it.core.streams]
            if sum(it.usable for it in sessions) < self._shared.settings.links:
                # The usual dialling finds the rest. A draining peer's refusals have slowed it down.
                lost = [it for it in lost if it.draining.is_set()]
            for address in {self._addresses[it] for it in lost if it in self._addresses}:
                session, _ = await self._link(address, resume_only=True)
                if session is not None:
                    session.retire()

    async def _link(
        self, address: PeerAddress, resume_only: bool
    ) -> tuple[PeerSession | None, asyncio.Task[None]]:
        """Returns once the link is up or has failed. The task runs for as long as it lasts."""
        linked = asyncio.Event()
        found: list[PeerSession] = []

        def on_linked(session: PeerSession) -> None:
            self._addresses[session] = address
            self._complaints.pop(address, None)
            self._shared.stats.link_failures.clear()
            found.append(session)
            linked.set()

        async def run() -> None:
            settings = self._shared.settings
            try:
                async with dial(address, settings, self._credentials, self._resolver) as connection:
                    try:
                        await self._hellos.run(connection, on_linked, resume_only)
                    except LinkError as error:
                        self._complain(address, f"cannot link to {address}: {error}")
            except LinkError as error:
                self._complain(address, str(error))

        task = self._tasks.start(run(), f"the link to {address}")
        await _first_of(task, linked)
        return found[0] if found else None, task

    def _complain(self, address: PeerAddress, complaint: str) -> None:
        self._shared.stats.note_link_failure(str(address.address), complaint)
        last, when = self._complaints.get(address, ("", 0.0))
        if complaint != last or time.monotonic() - when > REPEAT_COMPLAINT:
            self._complaints[address] = (complaint, time.monotonic())
            log.warning("%s", complaint)


async def _first_of(task: asyncio.Task[None], event: asyncio.Event) -> None:
    waiter = asyncio.create_task(event.wait())
    try:
        await asyncio.wait([task, waiter], return_when=asyncio.FIRST_COMPLETED)
    finally:
        waiter.cancel()
