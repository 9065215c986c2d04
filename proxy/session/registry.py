"""All of a site's sessions: how long each is kept, and which one a client gets."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager

from ...cache.tasks import contained
from ...protocol.errors import ProtocolError
from ...protocol.stream import Failure
from ...protocol.wire.hello import Hello
from ...protocol.wire.request import Cause, Request
from ..errors import OpenError
from ..ingress.opener import await_answer
from ..logs import Throttle
from ..stats import Setback
from .peer import PeerSession
from .pump import StreamPump
from .shared import Shared

log = logging.getLogger(__name__)
_failures = Throttle(log)

MAX_SESSIONS = 4096


class SessionRegistry:
    def __init__(self, shared: Shared) -> None:
        self.sessions: list[PeerSession] = []
        self._shared = shared
        self._linked = asyncio.Event()
        self._claimed: set[PeerSession] = set()

    def add(self, hello: Hello, identity: str, secret: bytes, dialled: bool) -> PeerSession:
        """The caller has set one link aside in the budget. It is freed when the session goes."""
        if len(self.sessions) >= MAX_SESSIONS and not self.make_room():
            raise ProtocolError(f"the site already has {MAX_SESSIONS} peers")
        self.sessions.append(session := PeerSession(self._shared, hello, identity, secret, dialled))
        return session

    def of_process(self, hello: Hello, identity: str) -> list[PeerSession]:
        return [
            it
            for it in self.sessions
            if (it.hello.process, it.identity) == (hello.process, identity) and not it.closed
        ]

    def close_replaced(self, hello: Hello, identity: str) -> None:
        for old in self.sessions:
            same_seat = (old.hello.seat, old.identity) == (hello.seat, identity)
            if same_seat and old.hello.process != hello.process:
                old.replace()

    def is_waiting(self, session: PeerSession) -> bool:
        """Whether it has no link, and none at the hellos."""
        return session.link is None and session not in self._claimed

    @contextmanager
    def claiming(self, session: PeerSession | None) -> Iterator[None]:
        claim = set() if session is None else {session}
        self._claimed |= claim
        try:
            yield
        finally:
            self._claimed -= claim

    def make_room(self) -> bool:
        """Let go of a session that has neither a link nor streams, if there is one."""
        idle = [it for it in self.sessions if self.is_waiting(it) and not it.pumps]
        if idle:
            min(idle, key=lambda it: (not it.closed, it.linkless_since)).close(
                "its place is needed"
            )
            self._forget_closed()
        return bool(idle)

    def note_link(self) -> None:
        """Wake the clients that wait for one."""
        self._linked.set()
        self._linked = asyncio.Event()

    async def open(self, request: Request, forward: str, peer: str | None) -> StreamPump:
        try:
            pump = (self._choose(peer) or await self._wait_for(peer)).open(request, forward)
        except OpenError as error:
            self._shared.stats.turned_away += 1
            self._shared.stats.last_turned_away = Setback(
                f"a client of {forward} was reset: {error}"
            )
            _failures.warning("a client of %s is reset: %s", forward, error)
            raise
        if request.confirm:
            stream = pump.stream
            await await_answer(pump, lambda: stream.confirmed, self._shared.settings.resume_timeout)
            if not stream.confirmed:
                raise OpenError(*stream.failure or Failure())
        return pump

    def sweep(self, now: float) -> None:
        for session in self.sessions:
            with contained("the sweep of a session"):
                session.sweep(now)
        self._forget_closed()
        self._renew_outdated()

    def drain(self) -> None:
        for session in self.sessions:
            session.drain()

    def _renew_outdated(self) -> None:
        """A store that answers late brings the UUID under which peers hold this site's blocks."""
        uuid, budget, beside = self._shared.cache.uuid, self._shared.budget, 0
        for session in self.sessions:
            if not session.usable or session.own_uuid == uuid:
                continue
            if session.pumps:  # They keep their link, so the next one needs room beside it.
                if not budget.admit(links=1):
                    continue
                beside += 1
            log.info("linking anew with %s, under the cache's UUID", session.name)
            session.retire()
        if beside:
            budget.admit(links=-beside)

    def _forget_closed(self) -> None:
        kept = [it for it in self.sessions if not it.closed or it.link or it.pumps]
        if gone := len(self.sessions) - len(kept):
            self.sessions = kept
            self._shared.budget.admit(links=-gone)

    async def _wait_for(self, peer: str | None) -> PeerSession:
        timeout = self._shared.settings.wait_timeout
        try:
            async with asyncio.timeout(timeout):
                while (session := self._choose(peer)) is None:
                    await self._linked.wait()
                return session
        except TimeoutError:
            whom = "" if peer is None else f" with a peer named {peer}"
            reason = f"no link{whom} came up in {timeout:g} s; mend that, or raise --wait-timeout"
            raise OpenError(Cause.LINK_LOST, reason) from None

    def _choose(self, peer: str | None) -> PeerSession | None:
        settings = self._shared.settings
        choices = [it for it in self.sessions if it.usable]
        if peer is not None:
            # A name that has a credential of its own cannot be had by saying so in a hello.
            proven = any(known.name == peer for known in settings.peers)
            choices = [it for it in choices if (it.identity if proven else it.name) == peer]
        elif settings.role == "serve" and len({it.name for it in choices}) > 1:
            reason = "several peers are linked; name one with the forward's peer, or --proxy-peer"
            raise OpenError(Cause.UNREACHABLE, reason)
        return min(
            choices,
            key=lambda it: (it.replaced, len(it.pumps), it.core.opened),
            default=None,
        )
