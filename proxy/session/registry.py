"""All of a site's sessions: which one a new link belongs to, and which one a client gets."""

import asyncio
import logging
import os
import socket
from collections.abc import Callable
from hashlib import blake2b
from hmac import compare_digest

from ...cache.tasks import contained
from ...protocol.errors import ProtocolError
from ...protocol.wire.hello import Hello, pack_hello, unpack_hello
from ...protocol.wire.messages import Close, Sync, pack, unpack
from ...protocol.wire.request import Cause, Request
from ..errors import LinkError, OpenError
from ..link.connection import Connection
from ..link.link import Link
from ..logs import Throttle
from ..settings.model import Settings
from .peer import PeerSession
from .pump import StreamPump
from .shared import Shared

log = logging.getLogger(__name__)
_failures = Throttle(log)

HELLO_TIMEOUT = 10.0
SECRET_SIZE = 32
MAX_SESSIONS = 4096
# The far site's own limit on reaching a target, and a little more.
CONFIRM_TIMEOUT = 15.0


class SessionRegistry:
    def __init__(self, shared: Shared) -> None:
        self.sessions: list[PeerSession] = []
        self._shared = shared
        self._process = os.urandom(16)
        self._seat = _seat(shared.settings)
        self._linked = asyncio.Event()
        self._claimed: set[PeerSession] = set()

    async def accept(self, connection: Connection) -> None:
        try:
            await self.run(connection)
        except LinkError as error:
            _failures.warning("link from %s failed: %s", connection.remote, error)

    async def run(
        self,
        connection: Connection,
        on_linked: Callable[[PeerSession], None] = lambda _: None,
        resume_only: bool = False,
    ) -> None:
        """For the life of one link. Raises LinkError if it never comes up."""
        link = Link(connection)
        if not self._shared.budget.admit(links=1):
            await link.say_goodbye("it has no room for more links; raise its --buffer-size")
            raise LinkError("there is no room for more links; raise --buffer-size")
        try:
            greeted = await self._greet(link, resume_only)
            if greeted is not None:
                await self._carry(link, *greeted, on_linked)
        finally:
            self._shared.budget.admit(links=-1)

    async def open(self, request: Request, forward: str, peer: str | None) -> StreamPump:
        try:
            pump = (await self._wait_for(peer)).open(request, forward)
        except OpenError as error:
            self._shared.stats.turned_away += 1
            _failures.warning("a client of %s is reset: %s", forward, error)
            raise
        if request.confirm:
            pump.reached = reached = asyncio.get_running_loop().create_future()
            try:
                patience = CONFIRM_TIMEOUT + self._shared.settings.resume_timeout
                await asyncio.wait([reached], timeout=patience)
            finally:
                if not reached.done():
                    pump.abort(Cause.TIMED_OUT, "the far site did not answer")
            if reached.cancelled():
                raise OpenError(*pump.failure)
        return pump

    def sweep(self, now: float) -> None:
        for session in self.sessions:
            with contained("the sweep of a session"):
                session.sweep(now)
        self.sessions = [session for session in self.sessions if not session.closed or session.link]

    def drain(self) -> None:
        for session in self.sessions:
            session.drain()

    async def _greet(self, link: Link, resume_only: bool) -> tuple[PeerSession, Sync] | None:
        try:
            async with asyncio.timeout(HELLO_TIMEOUT):
                if link.connection.dialled:
                    return await self._greet_as_dialler(link, resume_only)
                return await self._greet_as_listener(link)
        except ProtocolError as error:
            await link.say_goodbye(str(error))
            raise LinkError(str(error)) from None
        except TimeoutError:
            raise LinkError(f"the hellos did not finish in {HELLO_TIMEOUT:g} s") from None
        except OSError:
            raise LinkError("the connection closed") from None

    async def _greet_as_listener(self, link: Link) -> tuple[PeerSession, Sync] | None:
        # This site speaks first, so that a dialler shows its secret only to the right process.
        await link.send(self._hello(b""))
        try:
            packet = await link.receive()
        except LinkError:
            return None  # It was looking for another replica.
        hello, identity = _read_hello(packet), link.connection.identity
        if len(hello.secret) != SECRET_SIZE:
            raise ProtocolError("the hello has no secret")
        known = [
            it
            for it in self._of_process(hello, identity)
            if compare_digest(it.secret, hello.secret)
        ]
        session = known[0] if known else self._add(hello, identity, hello.secret, dialled=False)
        session.detach("the peer dialled again")
        await link.send(pack([session.core.sync(resumed=bool(known))]))
        return session, await _receive_sync(link)

    async def _greet_as_dialler(
        self, link: Link, resume_only: bool
    ) -> tuple[PeerSession, Sync] | None:
        hello, identity = _read_hello(await link.receive()), link.connection.identity
        waiting = [it for it in self._of_process(hello, identity) if it.link is None]
        old = next((it for it in waiting if it not in self._claimed), None)
        if old is None and resume_only:
            self._close_replaced(hello, identity)
            return None
        secret = old.secret if old else os.urandom(SECRET_SIZE)
        try:
            if old:
                self._claimed.add(old)
            await link.send(self._hello(secret))
            theirs = await _receive_sync(link)
            if old and not theirs.resumed:
                old.close("the peer has lost them")
            resumed = old is not None and theirs.resumed
            session = old if old and resumed else self._add(hello, identity, secret, dialled=True)
            await link.send(pack([session.core.sync(resumed)]))
            return session, theirs
        finally:
            self._claimed -= {old}

    async def _carry(
        self,
        link: Link,
        session: PeerSession,
        theirs: Sync,
        on_linked: Callable[[PeerSession], None],
    ) -> None:
        if session.closed or session.link is not None:
            raise LinkError("its streams were given up, or resumed elsewhere, during the hellos")
        stats, remote = session.stats, link.connection.remote
        stats.reconnects += stats.links_lost > stats.reconnects
        stats.resumes += theirs.resumed
        why = "it failed"
        try:
            session.attach(link, theirs)
            if self._shared.draining:
                session.drain()
            resuming = f", resuming {len(session.pumps)} streams" if theirs.resumed else ""
            log.info("link up with %s at %s%s", session.name, remote, resuming)
            on_linked(session)
            self._linked.set()
            self._linked = asyncio.Event()
            why = await link.run(session, self._shared.limit)
        except ProtocolError as error:
            why = f"protocol error: {error}"
            session.fail(error)
            await link.say_goodbye(why)
        finally:
            stats.links_lost += 1
            if session.link is link:
                session.detach(why)
        planned = session.closed and not session.broke_rules
        log.log(
            logging.INFO if planned else logging.WARNING,
            "link down with %s at %s: %s",
            *(session.name, remote, why),
        )

    def _hello(self, secret: bytes) -> bytes:
        uuid, name = self._shared.cache.uuid, self._shared.settings.name
        return pack_hello(Hello(uuid, name, self._process, self._seat, secret))

    def _of_process(self, hello: Hello, identity: str) -> list[PeerSession]:
        return [
            it
            for it in self.sessions
            if (it.hello.process, it.identity) == (hello.process, identity) and not it.closed
        ]

    def _add(self, hello: Hello, identity: str, secret: bytes, dialled: bool) -> PeerSession:
        self._close_replaced(hello, identity)
        if len(self.sessions) >= MAX_SESSIONS:
            self.sessions = [it for it in self.sessions if it.link or it.pumps]
        if len(self.sessions) >= MAX_SESSIONS:
            raise ProtocolError(f"the site already has {MAX_SESSIONS} peers")
        self.sessions.append(session := PeerSession(self._shared, hello, identity, secret, dialled))
        return session

    def _close_replaced(self, hello: Hello, identity: str) -> None:
        for old in self.sessions:
            same_seat = (old.hello.seat, old.identity) == (hello.seat, identity)
            if same_seat and old.hello.process != hello.process:
                old.replace()

    async def _wait_for(self, peer: str | None) -> PeerSession:
        timeout = self._shared.settings.wait_timeout
        try:
            async with asyncio.timeout(timeout):
                while (session := self._choose(peer)) is None:
                    await self._linked.wait()
                return session
        except TimeoutError:
            whom = "" if peer is None else f" with a peer named {peer}"
            raise OpenError(Cause.LINK_LOST, f"no link{whom} came up in {timeout:g} s") from None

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


def _seat(settings: Settings) -> bytes:
    """What two live processes cannot share, and a restarted one keeps."""
    ports = (settings.listen, settings.admin, [forward.listen for forward in settings.forwards])
    place = (socket.gethostname(), settings.role, settings.name, ports)
    return blake2b(repr(place).encode(), digest_size=16).digest()


def _refusal(packet: bytes) -> None:
    """Raises if the packet is the peer's reason for turning the link down."""
    if packet[:1] == b"\x91" and isinstance(message := unpack(packet)[0], Close):
        raise LinkError(f"the peer refused it: {message.reason}")


def _read_hello(packet: bytes) -> Hello:
    _refusal(packet)
    return unpack_hello(packet)


async def _receive_sync(link: Link) -> Sync:
    _refusal(packet := await link.receive())
    match unpack(packet):
        case [Sync() as sync]:
            return sync
    raise ProtocolError("the hello was not followed by a Sync")
