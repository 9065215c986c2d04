"""Greets each new link: the hellos say whose it is, and it then carries that session."""

import asyncio
import logging
import os
import time
from collections.abc import Callable
from hmac import compare_digest
from uuid import UUID

from ...protocol.errors import ProtocolError
from ...protocol.resume import SyncReader, SyncState
from ...protocol.wire.hello import Hello, pack_hello, unpack_hello
from ...protocol.wire.messages import Close, unpack
from ..errors import LinkError
from ..link.channel import Channel
from ..link.link import Link
from ..logs import Throttle
from ..stats import Setback
from .handshake_budget import HandshakeBudget, OverBudgetError
from .instance_id import InstanceId
from .peer import PeerSession
from .registry import SessionRegistry
from .shared import Shared

log = logging.getLogger(__name__)
_failures = Throttle(log)

HELLO_TIMEOUT = 10.0
SECRET_SIZE = 32

Greeted = tuple[PeerSession, SyncState] | None
"""The link's session and the peer's Sync, or None if either site wanted another process."""


class HelloExchange:
    def __init__(
        self, shared: Shared, registry: SessionRegistry, timeout: float | None = None
    ) -> None:
        self._timeout = timeout or HELLO_TIMEOUT
        self._shared = shared
        self._registry = registry
        self._budget = HandshakeBudget(shared.budget, registry)
        self._process = os.urandom(16)
        self._instance = InstanceId(shared.settings)

    async def accept(self, channel: Channel) -> None:
        try:
            await self.run(channel)
        except LinkError as error:
            remote = channel.remote
            self._shared.stats.note_link_failure(
                remote, text := f"link from {remote} failed: {error}"
            )
            _failures.warning("%s", text)

    async def run(
        self,
        channel: Channel,
        on_linked: Callable[[PeerSession], None] = lambda _: None,
        resume_only: bool = False,
    ) -> str:
        """Runs one link, and returns why it ended. Raises LinkError if it never comes up."""
        link = Link(channel)
        if (greeted := await self._greet(link, resume_only)) is None:
            return "the peer has left"
        return await self._carry(link, *greeted, on_linked)

    async def _greet(self, link: Link, resume_only: bool) -> Greeted:
        try:
            with self._budget.greeting(link):
                async with asyncio.timeout(self._timeout):
                    if link.channel.dialled:
                        return await self._greet_as_dialler(link, resume_only)
                    return await self._greet_as_listener(link)
        except OverBudgetError:
            await link.say_goodbye("it has no room for more links; raise its --buffer-size")
            raise LinkError("there is no room for more links; raise --buffer-size") from None
        except ProtocolError as error:
            await link.say_goodbye(str(error))
            raise LinkError(str(error)) from None
        except TimeoutError:
            raise LinkError(f"the hellos did not finish in {self._timeout:g} s") from None

    async def _greet_as_listener(self, link: Link) -> Greeted:
        # This site speaks first, so that a dialler shows its secret only to the right process.
        await link.send(self._hello(uuid := self._shared.cache.uuid, b""))
        try:
            packet = await link.receive()
        except LinkError:
            return None  # It was looking for another replica.
        hello, identity = _read_hello(packet), link.channel.identity
        if len(hello.secret) != SECRET_SIZE:
            raise ProtocolError("the hello has no secret")
        sessions = self._registry.of_process(hello, identity)
        old = next((it for it in sessions if compare_digest(it.secret, hello.secret)), None)
        if old is None:
            self._registry.close_replaced(hello, identity)
            if self._shared.draining:
                await link.say_goodbye("it is stopping, and takes no new links")
                return None
        session = old or self._add(link, hello, hello.secret, uuid)
        with self._registry.claiming(session):
            session.detach("the peer dialled again")
            await _send_sync(link, session, resumed=old is not None)
            return session, await _receive_sync(link, hello)

    async def _greet_as_dialler(self, link: Link, resume_only: bool) -> Greeted:
        hello, identity = _read_hello(await link.receive()), link.channel.identity
        sessions = self._registry.of_process(hello, identity)
        old = next(filter(self._registry.is_waiting, sessions), None)
        if old is None:
            self._registry.close_replaced(hello, identity)
            if resume_only:
                return None
            self._budget.pay(link)  # Before the peer makes a session that could not be used.
        secret = old.secret if old else os.urandom(SECRET_SIZE)
        with self._registry.claiming(old):
            await link.send(self._hello(uuid := self._shared.cache.uuid, secret))
            theirs = await _receive_sync(link, hello)
        if old and not theirs.resumed:
            old.close("the peer has lost them")
        session = old if old and theirs.resumed else self._add(link, hello, secret, uuid)
        with self._registry.claiming(session):
            await _send_sync(link, session, resumed=session is old)
        return session, theirs

    def _add(self, link: Link, hello: Hello, secret: bytes, own_uuid: UUID) -> PeerSession:
        channel = link.channel
        with self._budget.handing_over(link):
            session = self._registry.add(hello, channel.identity, secret, channel.dialled)
        session.own_uuid = own_uuid
        return session

    async def _carry(
        self,
        link: Link,
        session: PeerSession,
        theirs: SyncState,
        on_linked: Callable[[PeerSession], None],
    ) -> str:
        if session.closed or session.link is not None:
            raise LinkError("its streams were given up, or resumed elsewhere, during the hellos")
        stats, remote = session.stats, link.channel.remote
        stats.reconnects += stats.links_lost > stats.reconnects
        stats.resumes += theirs.resumed
        stats.congestion_controls[algorithm := link.channel.congestion_control] += 1
        why = "it failed"
        try:
            session.attach(link, theirs)
            if self._shared.draining:
                session.drain()
            resuming = f", resuming {len(session.pumps)} streams" if theirs.resumed else ""
            log.info("link up with %s at %s%s", session.name, remote, resuming)
            self._shared.stats.link_failures.pop(remote, None)
            on_linked(session)
            self._registry.note_link()
            why = await link.run(session, self._shared.limit)
        except ProtocolError as error:
            why = f"protocol error: {error}"
            session.fail(error)
            await link.say_goodbye(why)
        except Exception:
            # No one stream is to blame, and resuming would only meet the same error again.
            session.abort(why := "an internal error")
            await link.say_goodbye(why)
            raise
        finally:
            stats.links_lost += 1
            stats.last_loss = Setback(f"the link with {session.name} at {remote} is down: {why}")
            stats.congestion_controls[algorithm] -= 1
            if session.link is link:
                session.detach(why)
        planned = session.closed and not session.broke_rules
        log.log(
            logging.INFO if planned else logging.WARNING,
            "link down with %s at %s: %s",
            *(session.name, remote, why),
        )
        return why

    def _hello(self, uuid: UUID, secret: bytes) -> bytes:
        name, features = self._shared.settings.name, tuple(sorted(self._shared.features))
        seat, workers = self._instance.value, self._shared.slots.worker_count
        return pack_hello(
            Hello(uuid, name, self._process, seat, secret, features=features, workers=workers)
        )


def _refusal(packet: bytes) -> None:
    """Raises if the packet is the peer's reason for turning the link down."""
    if packet[:1] == b"\x91" and isinstance(message := unpack(packet)[0], Close):
        raise LinkError(f"the peer refused it: {message.reason}")


def _read_hello(packet: bytes) -> Hello:
    _refusal(packet)
    return unpack_hello(packet)


async def _send_sync(link: Link, session: PeerSession, resumed: bool) -> None:
    for packet in session.core.sync(resumed, time.monotonic()):
        await link.send(packet)


async def _receive_sync(link: Link, hello: Hello) -> SyncState:
    reader = SyncReader(hello.common_features)
    while True:
        _refusal(packet := await link.receive())
        if (state := reader.feed(packet)) is not None:
            return state
