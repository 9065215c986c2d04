"""This site's dealings with one process of a peer: its streams, over one link after another."""

import asyncio
import logging
import time

from ...cache.tasks import contained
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
from ..link.link import Link
from ..logs import Throttle
from ..settings.model import Address
from ..stats import INBOUND
from .compressors import CompressionLevel
from .pump import StreamPump
from .shared import Shared

log = logging.getLogger(__name__)
_failures = Throttle(log)


class PeerSession:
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
        self.core = Session(Context(self.blocks, shared.budget, self.stats.faults), dialled)
        self.level = CompressionLevel()
        self.rate: float | None = None
        """The link's bytes a second, while it is the bottleneck."""
        self.pumps: dict[int, StreamPump] = {}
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
        self._ready = self.core.context.ready

    @property
    def usable(self) -> bool:
        return self.link is not None and not (self.closed or self.draining.is_set())

    def attach(self, link: Link, theirs: Sync) -> None:
        self.link = link
        self.stats.uuid = self.hello.uuid
        self.stats.links_up += 1
        scheduler = self.core.context.scheduler
        scheduler.wake, scheduler.wake_later = link.wake, link.wake_later
        events: list[Event] = []
        try:
            self.core.attach(theirs, events)
            self.core.ping(time.monotonic())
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
            self.core.receive(packet, now, events)
        except ProtocolError as error:
            self.fail(error)
        self._handle(events)

    def next_packet(self, size: int, now: float) -> bytes | None:
        packet = self.core.next_packet(size, now)
        if self._ready:
            self._advance_ready()
        return packet

    def note_write(self, waited: float, rate: float | None) -> None:
        self.level.link_wait += waited
        self.rate = rate

    def open(self, request: Request, forward: str) -> StreamPump:
        stream = self.core.open(request)
        if stream is None:
            raise OpenError(Cause.OVERLOADED, "too many streams; raise --buffer-size or --links")
        return self._carry(stream, forward)

    def forget(self, pump: StreamPump) -> None:
        del self.pumps[pump.stream.id]
        cause, reason = pump.failure
        if cause not in (Cause.ABORTED, Cause.LINK_LOST):
            target = Address(pump.stream.request.host, pump.stream.request.port)
            way = "from" if pump.forward == INBOUND else "through"
            _failures.warning("stream to %s %s %s failed: %s", target, way, self.name, reason)

    def sweep(self, now: float) -> None:
        settings = self.shared.settings
        if self.link is None:
            if self.replaced:
                self.replace()
            elif now - self.linkless_since > settings.resume_timeout:
                self.close(f"its link was not back in {settings.resume_timeout:g} s")
        elif self._retiring and not (self.pumps or self.opens_may_come):
            self.close("its streams have finished")
        elif self.link.needs_ping(now, settings.link_timeout):
            self.core.ping(now)
        self.stats.round_trip = self.core.round_trip or self.stats.round_trip
        for pump in list(self.pumps.values()):
            with contained("the sweep of a stream"):
                pump.sweep(now)
        self._advance_ready()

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
            self.core.drain()

    def fail(self, error: ProtocolError) -> None:
        if not self.closed:
            self.broke_rules = True
            self.close(f"protocol error: {error}")

    def close(self, reason: str) -> None:
        """For good: every stream is reset, and the peer is told if it can be."""
        if self.closed:
            return
        self.closed = True
        if self.pumps:
            log.warning("resetting %d streams of %s: %s", len(self.pumps), self.name, reason)
        for stream in list(self.core.streams.values()):
            self.core.remove(stream)
        for pump in list(self.pumps.values()):
            pump.end(Cause.LINK_LOST, reason)
        if self.link is not None:
            self.link.finish(reason)

    def _handle(self, events: list[Event]) -> None:
        for event in events:
            match event:
                case StreamOpened(stream) if stream.id in self.core.streams:
                    pump = self._carry(stream, INBOUND)
                    pump.reached = asyncio.create_task(self._dial(pump), name="dial")
                case StreamReset(stream, cause, reason) if stream.id in self.pumps:
                    self.pumps[stream.id].end(cause, reason)
                case PeerDraining():
                    self.opens_may_come = False
                    if not self._sent_drain:
                        self.draining.set()
                        self.drain()
                case PeerClosed(reason):
                    self.detach(why := f"the peer closed it: {reason}")
                    self.close(why)
        self._advance_ready()

    def _advance_ready(self) -> None:
        while self._ready:
            ready = list(self._ready)
            self._ready.clear()
            for stream in ready:
                if (pump := self.pumps.get(stream)) is not None:
                    pump.advance()

    def _carry(self, stream: Stream, forward: str) -> StreamPump:
        pump = self.pumps[stream.id] = StreamPump(self, stream, forward)
        return pump

    async def _dial(self, pump: StreamPump) -> None:
        try:
            connection = await self.shared.targets.dial(pump.stream.request, self.identity)
        except OpenError as error:
            pump.reached = None
            pump.abort(error.cause, str(error))
        else:
            pump.reached = None
            self.core.confirm(pump.stream)
            pump.join(connection)
