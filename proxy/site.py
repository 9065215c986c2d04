"""One running site: its parts, joined together."""

import asyncio
import logging
import time
from functools import partial
from uuid import UUID

from ..cache.stats import TierStats
from ..cache.tasks import contained
from . import logs
from .admin.server import AdminServer
from .egress import Targets
from .ingress import listeners
from .link import congestion
from .link.link import GOODBYE_TIMEOUT
from .link.listen import LinkListener
from .session.dialler import Dialler
from .session.hello_exchange import HelloExchange
from .session.registry import SessionRegistry
from .session.shared import Shared
from .settings.model import Settings
from .stats import Stats
from .transport.tls import TlsConnection
from .trust.credentials import Credentials

log = logging.getLogger(__name__)

SWEEP_INTERVAL = 1.0
POLL_INTERVAL = 0.02
DRAIN_ANSWER_TIMEOUT = 5.0


class Site:
    def __init__(self, settings: Settings) -> None:
        self._credentials = Credentials(settings)
        self._targets = Targets(settings)
        self._shared = Shared.from_settings(settings, self._targets)
        self._cache = self._shared.cache
        self._registry = SessionRegistry(self._shared)
        self._listeners = listeners.Listeners(self._registry, self.stats.notices)
        congestion.try_out(settings.congestion_control)
        hellos = HelloExchange(self._shared, self._registry)
        self._link_listener = LinkListener(
            settings, self._credentials, hellos.accept, self.stats.note_link_failure
        )
        self._dialler = Dialler(self._shared, self._credentials, self._registry, hellos)
        self._admin = AdminServer(self)
        self._sweeper: asyncio.TimerHandle | None = None

    @property
    def settings(self) -> Settings:
        return self._shared.settings

    @property
    def stats(self) -> Stats:
        return self._shared.stats

    @property
    def uuid(self) -> UUID:
        return self._cache.uuid

    @property
    def draining(self) -> bool:
        return self._shared.draining

    @property
    def ready(self) -> bool:
        if self.draining or self._sweeper is None:
            return False
        return self.settings.role == "serve" or any(it.usable for it in self._registry.sessions)

    def buffer_used(self) -> int:
        return self._shared.budget.used + self._cache.queued

    def cache_stats(self) -> list[TierStats]:
        return self._cache.stats()

    def certificate_expiries(self) -> dict[str, float]:
        return self._credentials.expiries() | self._listeners.expiries()

    async def start(self) -> None:
        await self._cache.start()
        self._listeners.apply(self.settings)
        if self.settings.role == "serve":
            await self._link_listener.start()
        await self._admin.start()
        if self.settings.role == "serve":
            log.info("%s accepts links on port %d", self.settings.name, self._link_listener.port)
        else:
            self._dialler.start()
        for forward in self.settings.forwards:
            log.info("forwarding %s to %s at the peer", forward.listen, forward.target)
        for kind, address in (("SOCKS5", self.settings.socks), ("HTTP", self.settings.http_proxy)):
            if address is not None:
                log.info("the %s proxy listens on %s", kind, address)
        self._sweep()

    def apply(self, settings: Settings) -> None:
        """Take new settings. After SettingsError or StartError, the old ones are in force."""
        listeners.check(settings)
        Credentials(settings)
        self._listeners.apply(settings)
        self._credentials.update(settings)
        self._targets.update(settings)
        self._link_listener.update(settings)
        self._shared.apply(settings)
        logs.configure(settings.log_level, settings.log_format)
        for session in self._registry.sessions:
            if not self._credentials.still_admits(session.identity):
                session.abort("it is no longer among this site's peers")

    async def drain(self) -> None:
        """Take nothing new, and return once the open streams have finished."""
        self._shared.draining = True
        self._listeners.close()
        self._registry.drain()
        # Streams that a peer opened before it heard of the drain are still on their way.
        patience = time.monotonic() + DRAIN_ANSWER_TIMEOUT
        while (needed := self._needs_links(time.monotonic() < patience)) or TlsConnection.lingering:
            if self.settings.role == "serve":
                self._review_port(needed)
            await asyncio.sleep(POLL_INTERVAL)

    async def stop(self) -> None:
        """Reset what is left, say goodbye to the peers, and flush the cache."""
        self._shared.draining = True
        if self._sweeper is not None:
            self._sweeper.cancel()
        self._listeners.close()
        self._link_listener.stop_accepting()
        sessions = self._registry.sessions
        for session in sessions:
            session.abort(f"{self.settings.name} is stopping")
        deadline = time.monotonic() + GOODBYE_TIMEOUT
        while any(session.link for session in sessions) and time.monotonic() < deadline:
            await asyncio.sleep(POLL_INTERVAL)
        await self._dialler.close()
        await self._link_listener.close()
        self._shared.workers.close()
        await self._cache.close()
        await self._admin.close()

    def _needs_links(self, patient: bool) -> bool:
        sessions = self._registry.sessions
        carrying = any(it.pumps or (patient and it.link and it.opens_may_come) for it in sessions)
        return carrying or self._listeners.pending > 0

    def _review_port(self, needed: bool) -> None:
        """A draining site keeps its port for links that resume, but a successor comes first."""
        listener = self._link_listener
        if listener.accepting and (not needed or listener.port_is_wanted):
            log.info("giving up port %d, so links can no longer resume", listener.port)
            listener.stop_accepting()
        if not listener.accepting:
            for session in filter(self._registry.is_waiting, self._registry.sessions):
                session.close("its link dropped during the drain")

    def _sweep(self) -> None:
        interval = min(SWEEP_INTERVAL, self.settings.link_timeout / 4)
        self._sweeper = asyncio.get_running_loop().call_later(interval, self._sweep)
        for step in (
            partial(self._registry.sweep, time.monotonic()),
            self._credentials.refresh,
            self._listeners.refresh,
            self._targets.refresh,
        ):
            with contained("the site's sweep"):
                step()
