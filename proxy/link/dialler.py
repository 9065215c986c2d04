"""Keeps `connect`'s links up, for ever, and looks for the processes that hold broken streams."""

import asyncio
import logging
import random
import time
from weakref import WeakKeyDictionary

from ..errors import LinkError
from ..settings.model import PeerAddress
from ..trust.credentials import Credentials
from .dial import dial
from .peering import Peering
from .shared import Shared
from .switchboard import Switchboard

log = logging.getLogger(__name__)

FIRST_BACKOFF = 0.1
MAX_BACKOFF = 5.0
SEEK_INTERVAL = 0.5
REPEAT_COMPLAINT = 60.0


class Dialler:
    def __init__(self, shared: Shared, credentials: Credentials, switchboard: Switchboard) -> None:
        self._shared = shared
        self._credentials = credentials
        self._switchboard = switchboard
        self._tasks: set[asyncio.Task[None]] = set()
        self._addresses: WeakKeyDictionary[Peering, PeerAddress] = WeakKeyDictionary()
        self._complaints: dict[PeerAddress, tuple[str, float]] = {}

    def start(self) -> None:
        for _ in range(self._shared.settings.links):
            self._keep(asyncio.create_task(self._keep_linked(), name="dialler"))
        self._keep(asyncio.create_task(self._seek(), name="seeker"))

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _keep_linked(self) -> None:
        backoff = FIRST_BACKOFF
        while True:
            for address in self._shared.settings.dial:
                peering, link = await self._link(address, resume_only=False)
                if peering is not None:
                    # A draining peer keeps its link for the old streams, beside the next one.
                    await _first_of(link, peering.draining)
                    if not peering.closed:
                        backoff = FIRST_BACKOFF
                    break
            await asyncio.sleep(backoff * random.uniform(0.5, 1))
            backoff = min(2 * backoff, MAX_BACKOFF)

    async def _seek(self) -> None:
        """A redial may reach another replica. This goes on dialling until it finds the old one."""
        while True:
            await asyncio.sleep(SEEK_INTERVAL * random.uniform(0.5, 1.5))
            peerings = self._switchboard.peerings
            if sum(it.usable for it in peerings) < self._shared.settings.links:
                continue
            lost = [it for it in peerings if it.link is None and it.carriers]
            for address in {self._addresses[it] for it in lost if it in self._addresses}:
                peering, _ = await self._link(address, resume_only=True)
                if peering is not None:
                    peering.retire()

    async def _link(
        self, address: PeerAddress, resume_only: bool
    ) -> tuple[Peering | None, asyncio.Task[None]]:
        """Returns once the link is up or has failed. The task runs for as long as it lasts."""
        linked = asyncio.Event()
        found: list[Peering] = []

        def on_linked(peering: Peering) -> None:
            self._addresses[peering] = address
            self._complaints.pop(address, None)
            found.append(peering)
            linked.set()

        async def run() -> None:
            try:
                async with dial(address, self._shared.settings, self._credentials) as connection:
                    try:
                        await self._switchboard.run(connection, on_linked, resume_only)
                    except LinkError as error:
                        self._complain(address, f"cannot link to {address}: {error}")
            except LinkError as error:
                self._complain(address, str(error))

        self._keep(task := asyncio.create_task(run(), name="link"))
        await _first_of(task, linked)
        return found[0] if found else None, task

    def _complain(self, address: PeerAddress, complaint: str) -> None:
        last, when = self._complaints.get(address, ("", 0.0))
        if complaint != last or time.monotonic() - when > REPEAT_COMPLAINT:
            self._complaints[address] = (complaint, time.monotonic())
            log.warning("%s", complaint)

    def _keep(self, task: asyncio.Task[None]) -> None:
        self._tasks.add(task)
        task.add_done_callback(self._task_ended)

    def _task_ended(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("a link failed", exc_info=error)


async def _first_of(task: asyncio.Task[None], event: asyncio.Event) -> None:
    waiter = asyncio.create_task(event.wait())
    try:
        await asyncio.wait([task, waiter], return_when=asyncio.FIRST_COMPLETED)
    finally:
        waiter.cancel()
