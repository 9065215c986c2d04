"""This site's dealings with one process of a peer: its streams, over one link after another."""

import asyncio
import logging
import time

from ...protocol.errors import ProtocolError
from ...protocol.session import (
    Event,
    PeerClosed,
    PeerDraining,
    Session,
    Stream,
    StreamOpened,
    StreamReset,
)
from ...protocol.stream.context import Context
from ...protocol.wire.hello import Hello
from ...protocol.wire.messages import Sync
from ...protocol.wire.request import Cause, Request
from ..errors import OpenError
from ..logs import Throttle
from ..settings.model import Address
from ..stats import INBOUND
from .carrier import Carrier
from .link import Link
from .sealer import Level
from .shared import Shared

log = logging.getLogger(__name__)
_failures = Throttle(log)


class Peering:
    def __init__(
        self, shared: Shared, hello: Hello, identity: str, secret: bytes, dialled: bool
    ) -> None:
        self.shared = shared
        self.hello = hello
        self.identity = identity
        self.secret = secret
        self.name = identity or hello.name
        self.stats = shared.stats.peer(self.name)
        self.blocks = shared.cache.namespace(hello.uuid, identity, self.name)
        self.session = Session(Context(self.blocks, shared.budget, self.stats.faults), dialled)
        self.level = Level()
        self.rate: float | None = None
        """The link's bytes a second, while it is the bottleneck."""
        self.carriers: dict[int, Carrier] = {}
        self.link: Link | None = None
        self.linkless_since = time.monotonic()
        self.draining = asyncio.Event()
        """Set when new streams should go elsewhere."""
        self.closed = False
        self.broke_rules = False
        self.replaced = False
        """Whether another process has been seen in the peer's seat."""
        self.opens_may_come = True
        """Until the peer has sent a Drain: its own, or its answer to ours."""
        self._retiring = self._sent_drain = False
        self._ready = self.session.context.ready

    @property
    def usable(self) -> bool:
        return self.link is not None and not (self.closed or self.draining.is_set())

    def attach(self, link: Link, theirs: Sync) -> None:
        self.link = link
        self.stats.uuid = self.hello.uuid
        self.stats.links_up += 1
        scheduler = self.session.context.scheduler
        scheduler.wake, scheduler.wake_later = link.wake, link.wake_later
        events: list[Event] = []
        try:
            self.session.attach(theirs, events)
            self.session.ping(time.monotonic())
        finally:
            self._handle(events)

    def detach(self, why: str) -> None:
        if self.link is not None:
            self.link.end(why)
            self.link, self.linkless_since = None, time.monotonic()
            self.stats.links_up -= 1

    def receive(self, packet: bytes, now: float) -> None:
        if self.closed:
            return
        events: list[Event] = []
        try:
            self.session.receive(packet, now, events)
        except ProtocolError as error:
            self.fail(error)
        self._handle(events)

    def next_packet(self, size: int, now: float) -> bytes | None:
        packet = self.session.next_packet(size, now)
        if self._ready:
            self._stir()
        return packet

    def open(self, request: Request, forward: str) -> Carrier:
        stream = self.session.open(request)
        if stream is None:
            raise OpenError(Cause.OVERLOADED, "too many streams; raise --buffer-size or --links")
        return self._carry(stream, forward)

    def forget(self, carrier: Carrier) -> None:
        del self.carriers[carrier.stream.id]
        cause, reason = carrier.failure
        if cause not in (Cause.ABORTED, Cause.LINK_LOST):
            target = Address(carrier.stream.request.host, carrier.stream.request.port)
            way = "from" if carrier.forward == INBOUND else "through"
            _failures.warning("stream to %s %s %s failed: %s", target, way, self.name, reason)

    def sweep(self, now: float) -> None:
        settings = self.shared.settings
        if self.link is None:
            if self.replaced:
                self.replace()
            elif self.shared.draining and settings.role == "serve":
                self.close("its link dropped during the drain")
            elif now - self.linkless_since > settings.resume_timeout:
                self.close(f"its link was not back in {settings.resume_timeout:g} s")
        elif self._retiring and not (self.carriers or self.opens_may_come):
            self.close("its streams have finished")
        elif self.link.needs_ping(now, settings.link_timeout):
            self.session.ping(now)
        self.stats.round_trip = self.session.round_trip or self.stats.round_trip
        for carrier in list(self.carriers.values()):
            carrier.sweep(now)
        self._stir()

    def replace(self) -> None:
        """If its link still seems up, it is closed only once that has gone too."""
        self.replaced = True
        if self.link is None:
            self.close("the peer has restarted")

    def retire(self) -> None:
        """Finish the open streams, take no new ones, and then close."""
        self._retiring = True
        self.draining.set()
        self.drain()

    def drain(self) -> None:
        """Ask the peer to open its new streams elsewhere."""
        if not self._sent_drain:
            self._sent_drain = True
            self.session.drain()

    def fail(self, error: ProtocolError) -> None:
        if not self.closed:
            self.broke_rules = True
            self.close(f"protocol error: {error}")

    def close(self, reason: str) -> None:
        """For good: every stream is reset, and the peer is told if it can be."""
        if self.closed:
            return
        self.closed = True
        if self.carriers:
            log.warning("resetting %d streams of %s: %s", len(self.carriers), self.name, reason)
        for stream in list(self.session.streams.values()):
            self.session.remove(stream)
        for carrier in list(self.carriers.values()):
            carrier.end(Cause.LINK_LOST, reason)
        if self.link is not None:
            self.link.finish(reason)

    def _handle(self, events: list[Event]) -> None:
        for event in events:
            match event:
                case StreamOpened(stream) if stream.id in self.session.streams:
                    carrier = self._carry(stream, INBOUND)
                    carrier.reached = asyncio.create_task(self._dial(carrier), name="dial")
                case StreamReset(stream, cause, reason) if stream.id in self.carriers:
                    self.carriers[stream.id].end(cause, reason)
                case PeerDraining():
                    self.opens_may_come = False
                    if not self._sent_drain:
                        self.draining.set()
                        self.drain()
                case PeerClosed(reason):
                    self.detach(why := f"the peer closed it: {reason}")
                    self.close(why)
        self._stir()

    def _stir(self) -> None:
        while self._ready:
            ready = list(self._ready)
            self._ready.clear()
            for stream in ready:
                if (carrier := self.carriers.get(stream)) is not None:
                    carrier.stir()

    def _carry(self, stream: Stream, forward: str) -> Carrier:
        carrier = self.carriers[stream.id] = Carrier(self, stream, forward)
        return carrier

    async def _dial(self, carrier: Carrier) -> None:
        try:
            wire = await self.shared.targets.dial(carrier.stream.request, self.identity)
        except OpenError as error:
            carrier.reached = None
            carrier.abort(error.cause, str(error))
        else:
            carrier.reached = None
            self.session.confirm(carrier.stream)
            carrier.join(wire)
