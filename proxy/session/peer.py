"""This site's dealings with one process of a peer: its streams, over one link after another."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from functools import partial

from ...protocol.buffers import Bytes
from ...protocol.codec.deflate.policy import MOST_THREADS, NEVER, UnpackPolicy
from ...protocol.context import Context
from ...protocol.errors import ProtocolError
from ...protocol.link_speed import LinkSpeed
from ...protocol.receive.receiving import Receiving
from ...protocol.resume import SyncState
from ...protocol.send.level import CompressionLevel
from ...protocol.send.sending import Sending
from ...protocol.session import (
    BodyArrived,
    Event,
    PeerClosed,
    PeerDraining,
    Session,
    StreamCrashed,
    StreamOpened,
    TlsWanted,
)
from ...protocol.stream import Stream
from ...protocol.wire.hello import UNPACK, Hello
from ...protocol.wire.messages import StartTls, Stock, TlsStarted
from ...protocol.wire.request import Cause, Request
from ..errors import OpenError
from ..link.link import Link
from ..stats import INBOUND
from ..transport.connection import AppConnection
from ..transport.tcp import TcpConnection
from .driver import JobDriver
from .pump import StreamPump
from .shared import Shared
from .stream_report import StreamReport

log = logging.getLogger(__name__)

_Connect = Callable[[], Awaitable[AppConnection]]


class PeerSession:
    def __init__(
        self, shared: Shared, hello: Hello, identity: str, secret: bytes, dialled: bool
    ) -> None:
        self.shared = shared
        self.hello = hello
        self.own_uuid = shared.cache.uuid
        """As this site gave it when the session began. The peer keeps its blocks under it."""
        self.identity = identity
        self.secret = secret
        self.name = identity or hello.name
        self.stats = shared.stats.peer(self.name)
        self._cache = shared.cache.for_peer(hello.uuid, identity, self.name, hello.process)
        self.blocks = self._cache.blocks
        features = hello.common_features & shared.features
        unpack = UnpackPolicy(shared.settings.unpack if UNPACK in features else NEVER)
        unpack.counts, unpack.link = self.stats.deflate, LinkSpeed(lambda: shared.limit.rate)
        # A site that does not say how many it has deflates one frame of a stream at a time.
        unpack.threads = min(shared.slots.worker_count, hello.workers or 1, MOST_THREADS)
        self._driver = JobDriver(shared, self)
        self._context = context = Context(
            self.blocks, shared.budget, shared.slots, self._driver, self.stats.faults, features
        )
        level = CompressionLevel(lambda: shared.settings.compression_level)
        sending = Sending(context, unpack, level, self.stats.signatures)
        self.core = Session(
            sending, Receiving(context, self._cache, self.stats.signatures), dialled
        )
        self._told: tuple[set[tuple[str, int]], int] = set(), -1
        self._take_stock()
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
        self._report = StreamReport(self.name, self.stats)
        self._ready = self._context.ready

    @property
    def usable(self) -> bool:
        return self.link is not None and not (self.closed or self.draining.is_set())

    def attach(self, link: Link, theirs: SyncState) -> None:
        self.link = link
        self.stats.uuid = self.hello.uuid
        self.stats.links_up += 1
        scheduler, self._context.linked = self._context.scheduler, True
        scheduler.wake, scheduler.wake_later = link.wake, link.wake_later
        self.core.attach(theirs)
        self.core.ping(time.monotonic())
        self.advance()

    def detach(self, why: str) -> None:
        if self.link is not None:
            self.link.end(why)
            self.link, self.linkless_since = None, time.monotonic()
            self._context.linked = False
            self.stats.links_up -= 1

    def receive(self, packet: Bytes, now: float) -> None:
        try:
            for event in () if self.closed else self.core.receive(packet, now):
                self._handle(event)
                if self.closed:
                    break
        except ProtocolError as error:
            self.fail(error)
        self.advance()

    def next_packet(self, size: int, now: float) -> bytes | None:
        # Streams hear that a packet was taken only now, so that it does not wait for them.
        if self._ready:
            self.advance()
        packet = self.core.next_packet(size, now)
        if packet is None and self._ready:
            self.advance()
        return packet

    def advance(self) -> None:
        """Run the jobs and the streams that can go on."""
        self._driver.run()
        while self._ready:
            ready = list(self._ready)
            self._ready.clear()
            for stream in ready:
                if (pump := self.pumps.get(stream)) is not None:
                    pump.advance()

    def run_jobs(self) -> None:
        self._driver.run()

    def on_job_end(self, stream: int | None, error: Exception | None) -> None:
        if stream is None:
            if error is not None:
                log.error("an offer of %s met an internal error", self.name, exc_info=error)
        elif error is None:
            self._ready[stream] = None
        elif (pump := self.pumps.get(stream)) is not None:
            pump.crash(error)

    def note_write(self, waited: float) -> None:
        self.core.sending.level.link_wait += waited

    def open(self, request: Request, forward: str) -> StreamPump:
        stream = self.core.open(request)
        if stream is None:
            reason = "too many streams; raise --buffer-size, or --links at the site that connects"
            raise OpenError(Cause.OVERLOADED, reason)
        return self._carry(stream, forward)

    def forget(self, pump: StreamPump) -> None:
        del self.pumps[pump.stream.id]
        self._report.ended(pump.stream, pump.forward)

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
        self._take_stock()
        self.core.tick(now)
        for pump in list(self.pumps.values()):
            self._report.explain_passthrough(pump.stream, pump.forward)
            pump.tick(now)
        self.advance()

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
        """For good. Streams are reset once they have delivered what has arrived for them."""
        if self.closed:
            return
        self.closed = True
        if self.pumps:
            log.warning("resetting %d streams of %s: %s", len(self.pumps), self.name, reason)
        if self.link is not None:
            self.link.finish(reason)
        self.core.close(reason)
        self.advance()

    def abort(self, reason: str) -> None:
        """Close, and deliver nothing more."""
        self.close(reason)
        for pump in list(self.pumps.values()):
            pump.abort(Cause.LINK_LOST, reason)

    def _take_stock(self) -> None:
        """Each warming is news to the peer, which may have given up asking."""
        last_tier, older = self.shared.cache.stats()[-1], self._cache.older_blocks()
        self.core.sending.offers.note_own_cache(last_tier.capacity if last_tier.evictions else None)
        if not self._told[0].issuperset(older) or self._told[1] != last_tier.capacity:
            self._told = set(older), last_tier.capacity
            self.core.tell_stock(Stock(bool(older), last_tier.capacity))

    def _handle(self, event: Event) -> None:
        match event:
            case BodyArrived(stream):
                self._ready[stream.id] = None
                self.advance()
            case StreamOpened(stream):
                self._reach(self._carry(stream, INBOUND), partial(self._dial, stream))
            case TlsWanted(stream, offer):
                pump = self.pumps[stream.id]
                tcp = pump.release()
                assert isinstance(tcp, TcpConnection)
                task = self._reach(pump, partial(self._start_tls, stream, tcp, offer))
                task.add_done_callback(lambda _: None if stream.tls_answer else tcp.abort())
            case StreamCrashed(stream, error):
                self.pumps[stream.id].crash(error)
            case PeerDraining():
                self.opens_may_come = False
                if not self._sent_drain:
                    self.draining.set()
                    self.drain()
            case PeerClosed(reason):
                self.detach(why := f"the peer closed it: {reason}")
                self.close(why)

    def _carry(self, stream: Stream, forward: str) -> StreamPump:
        self._report.began(stream, forward)
        pump = self.pumps[stream.id] = StreamPump(stream, forward, self, self.shared)
        return pump

    def _reach(self, pump: StreamPump, connect: _Connect) -> asyncio.Task[None]:
        pump.reached = task = asyncio.create_task(_join_when_made(pump, connect), name="dial")
        return task

    async def _dial(self, stream: Stream) -> AppConnection:
        connection = await self.shared.targets.dial(stream.request, self.identity)
        stream.confirm()
        return connection

    async def _start_tls(
        self, stream: Stream, tcp: TcpConnection, offer: StartTls
    ) -> AppConnection:
        tls = await self.shared.targets.start_tls(tcp, stream.request, offer.protocols)
        stream.answer_tls(TlsStarted(stream.id, tls.protocol, tls.was_asked_for_certificate))
        return tls


async def _join_when_made(pump: StreamPump, connect: _Connect) -> None:
    try:
        try:
            connection = await connect()
        finally:
            pump.reached = None
        pump.join(connection)
    except OpenError as error:
        pump.abort(error.cause, str(error))
    except Exception as error:
        pump.crash(error)
