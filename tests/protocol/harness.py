"""Two sites in memory: real sessions, drivers and pumps, whose clock and link a test moves."""

from collections import deque
from contextlib import contextmanager

from sendonce.cache.memory import MemoryCache
from sendonce.protocol.budget import LINK_COST, SMALL_FRAME_ROOM, SPARED, Budget
from sendonce.protocol.codec import block, kernel
from sendonce.protocol.codec.deflate.policy import AUTO, NEVER, UnpackPolicy
from sendonce.protocol.context import Context
from sendonce.protocol.counts import ByteCounts, FaultCounts, SignatureCounts
from sendonce.protocol.receive.receiving import Receiving
from sendonce.protocol.resume import SyncReader
from sendonce.protocol.send.level import CompressionLevel
from sendonce.protocol.send.sending import Sending
from sendonce.protocol.session import (
    BodyArrived,
    Session,
    StreamCrashed,
    StreamOpened,
)
from sendonce.protocol.slots import SiteSlots
from sendonce.protocol.wire.frame import FIN
from sendonce.protocol.wire.hello import CREDIT, FEATURES, UNPACK
from sendonce.protocol.wire.limits import MAX_PACKET, MAX_SLICE, MIB
from sendonce.protocol.wire.messages import Stock
from sendonce.protocol.wire.request import Request
from sendonce.proxy.session.driver import JobDriver
from sendonce.proxy.session.pump import StreamPump
from sendonce.proxy.session.read_buffer import ReadBuffer

from .application import Conversation, Socket
from .machinery import Machinery, StoredBlocks

REQUEST = Request("target", 80)
RAW = Request("target", 80, dedup=False, compress=False)
READ_BUFFER = ReadBuffer()
PLENTY = 1 << 40
FEATURES_1_1_0 = ("credit", "long-sync", "unpack", "start-tls", "signatures")


@contextmanager
def narrow_names(bits):
    before, block.NAME_MASK = block.NAME_MASK, (1 << bits) - 1
    try:
        yield
    finally:
        block.NAME_MASK = before


@contextmanager
def paused_writer(end):
    end.write = lambda limit=0: False
    yield
    del end.write


class StrictPump(StreamPump):
    def crash(self, error):
        raise error


class End:
    """A stream at one site. Each step says whether it did anything."""

    def __init__(self, site, stream, outgoing, incoming):
        self.site, self.stream, self.outgoing, self.incoming = site, stream, outgoing, incoming
        self.sender, self.receiver = stream.sender, stream.receiver
        self.send_pipeline = stream.send_pipeline
        self.receiver.queue.counts = site.received
        self.socket = Socket(outgoing, incoming, site.pair.socket_size)
        self.pump = StrictPump(stream, "test", site, site)
        site.ends[stream.id] = self
        site.sockets.append(self.socket)
        outgoing.stream.ends.append(self)
        self.pump.join(self.socket)

    def write(self, limit=PLENTY):
        flow, socket = self.outgoing, self.socket
        before = flow.written, self.stream.state
        if socket.on_read is not None:
            socket.offered = limit
            socket.on_read()
        return (flow.written, self.stream.state) != before

    def close_block(self):
        if allowed := self.stream.allowance() > 0:
            self.send_pipeline.write(memoryview(b""), close_block=True)
        return allowed

    def read(self, limit=PLENTY):
        socket = self.socket
        busy = not self.incoming.stalled and socket.take(limit)
        if socket.on_write is not None and socket.writable:
            socket.on_write()
            return True
        return busy

    def abort(self):
        self.outgoing.stream.aborted = True
        self.pump.abort()


class Site(Machinery):
    """Its jobs run only in `work`, or when a test finishes one of its tasks."""

    draining, read_buffer = False, READ_BUFFER

    def __init__(self, pair, dialler, budget, cache, features):
        super().__init__()
        self.pair = pair
        self.cache = MemoryCache(cache)
        self.cache._secret = bytes(16)  # So that a seed gives the same run every time.
        self.blocks, self.earlier = StoredBlocks(self.cache, "peer"), []
        self.budget = budget if isinstance(budget, Budget) else Budget(budget)
        self.faults, self.received = FaultCounts(), ByteCounts()
        self.unpack = UnpackPolicy(pair.unpack if UNPACK in features else NEVER)
        self.signatures = SignatureCounts()
        self.driver, self.jobs_ended = JobDriver(self, self), 0
        slots, features = SiteSlots(pair.workers), frozenset(features)
        self.context = Context(self.blocks, self.budget, slots, self.driver, self.faults, features)
        self.sending = Sending(
            self.context, self.unpack, CompressionLevel(lambda: 1), self.signatures
        )
        self.receiving = Receiving(self.context, self, self.signatures)
        self.session = Session(self.sending, self.receiving, dialler)
        self.ends, self.sockets, self.inbox = {}, [], deque()
        self.links = self.sent = 0
        self.peer = self

    def searchable(self):
        return dict(enumerate([self.blocks, *self.earlier]))

    def may_sign(self, space):
        return True

    def meet_new_uuid(self):
        """The peer's blocks so far become those of an earlier UUID."""
        self.earlier.append(self.blocks)
        self.blocks = self.context.blocks = StoredBlocks(self.cache, f"peer {len(self.earlier)}")

    def run_jobs(self):
        """A pump asks for this, to save time. Here they wait for `work`."""

    def on_job_end(self, stream, error):
        if error is not None:
            raise error
        self.jobs_ended += 1
        self.context.ready[stream] = None

    def advance(self):
        self.driver.run()
        self.advance_ready()

    def work(self):
        """Run the jobs as far as they go. True if one has ended."""
        before = self.jobs_ended
        while self.driver.has_steps or (due := self.due_tasks()):
            self.advance() if self.driver.has_steps else self.finish_task(due[0])
        return self.jobs_ended > before

    def forget(self, pump):
        end = self.ends.pop(pump.stream.id)
        assert not end.stream.failure or end.incoming.stream.aborted, "a reset for no reason"

    def admit_links(self, count):
        admitted = self.budget.admit(links=count)
        self.links += count * admitted
        return admitted

    def evict(self, name):
        kernel.remove_block(self.blocks.space(), name)
        self.blocks.stored.pop(name, None)

    def block_names(self):
        return kernel.block_names(self.blocks.space())

    def evict_all(self):
        for name in self.block_names():
            self.evict(name)

    def put_block(self, name, data):
        kernel.add_block(self.blocks.space(), name, data, kernel.scan(data, 0)[1])

    def send(self, size=MAX_SLICE):
        if packet := self.session.next_packet(size, self.pair.now):
            assert len(packet) <= MAX_PACKET
            self.sent += len(packet)
            self.peer.inbox.append(packet)
        self.advance_ready()
        return packet

    def receive(self, decode=True):
        if not self.inbox:
            return False
        for event in self.session.receive(self.inbox.popleft(), self.pair.now):
            match event:
                case StreamOpened(stream):
                    conversation = self.pair.by_id[stream.id]
                    stream.confirm()
                    End(self, stream, conversation.down, conversation.up)
                case BodyArrived(stream) if decode:
                    self.context.ready[stream.id] = None
                    self.work()
                case StreamCrashed(_, error):
                    raise error
        self.advance_ready()
        return True

    def claim_older_blocks(self):
        self.session.tell_stock(Stock(True, 0))

    def advance_ready(self):
        while ready := self.context.ready:
            if end := self.ends.get(ready.popitem()[0]):
                end.pump.advance()

    def tick(self):
        self.session.tick(self.pair.now)
        for end in list(self.ends.values()):
            end.pump.tick(self.pair.now)
        self.advance_ready()

    def prepare(self):
        """Write, encode and compress all that can be."""
        busy = False
        for end in list(self.ends.values()):
            while end.write() | self.work():
                busy = True
        return busy

    def flush(self):
        busy = False
        while self.prepare() | bool(self.send()):
            busy = True
        return busy

    def deliver(self):
        """Take in the packets one by one, and give the applications all that can be given."""
        busy = False
        while True:
            arrived = self.receive() | self.work()
            for end in list(self.ends.values()):
                while end.read():
                    busy = True
            self.pair.check_budgets()
            if not arrived:
                break
            busy = True
        for socket in self.sockets:
            busy |= socket.let_go and not socket.incoming.stalled and socket.take(PLENTY)
        return self.call_back() or busy


class Pair:
    """With no `features`, both sites behave as they do towards 1.0.0."""

    def __init__(
        self,
        budgets=(256 * MIB, 256 * MIB),
        caches=(256 * MIB, 256 * MIB),
        features=FEATURES,
        socket_size=256 << 10,
        unpack=AUTO,
        workers=2,
    ):
        self.unpack, self.workers = unpack, workers
        self.now, self.socket_size = 1.0, socket_size
        self.has_credit = CREDIT in features
        self.near = Site(self, True, budgets[0], caches[0], features)
        self.far = Site(self, False, budgets[1], caches[1], features)
        self.near.peer, self.far.peer = self.far, self.near
        self.sites = (self.near, self.far)
        self.by_id, self.streams, self.flows = {}, [], []
        self.attach(self.syncs(resumed=False))

    def open(self, up=b"", down=b"", site=None, request=REQUEST):
        site, conversation = site or self.near, Conversation(up, down)
        stream = site.session.open(request)
        End(site, stream, conversation.up, conversation.down)
        self.by_id[stream.id] = conversation
        self.streams.append(conversation)
        self.flows += conversation.flows
        return conversation

    @property
    def linked(self):
        return self.near.context.linked

    def cut(self):
        """Returns how many packets were lost."""
        lost = len(self.near.inbox) + len(self.far.inbox)
        for site in self.sites:
            site.context.linked = False
            site.inbox.clear()
        return lost

    def syncs(self, resumed=True):
        """What each site hears from its peer."""
        states = []
        for site in self.sites:
            reader = SyncReader(site.context.features)
            *earlier, last = site.peer.session.sync(resumed, self.now)
            assert all(len(it) <= MAX_PACKET for it in (*earlier, last))
            assert not any(map(reader.feed, earlier))
            states.append(reader.feed(last))
        return states

    def attach(self, syncs):
        for site, theirs in zip(self.sites, syncs, strict=True):
            site.context.linked = True
            site.session.attach(theirs)
            site.advance_ready()

    def reconnect(self):
        self.cut()
        self.attach(self.syncs())

    def tick(self, seconds=1):
        self.now += seconds
        for site in self.sites:
            site.tick()

    def round_trip(self):
        self.now += 0.05
        return self.near.flush() | self.far.deliver() | self.far.flush() | self.near.deliver()

    def settle(self, limit=3000):
        """Run until nothing more can happen, and return the round trips that it took."""
        for count in range(limit):
            if not self.round_trip():
                return count
        raise AssertionError(f"still busy after {limit} round trips: {self.flows}")

    def finish(self, limit=3000):
        """Settle, and check that every stream is over and has left nothing behind."""
        count = self.settle(limit)
        for flow in self.flows:
            assert flow.ended == FIN or flow.stream.aborted, f"a stream hangs: {flow}"
        for site in self.sites:
            budget, context = site.budget, site.context
            assert not (site.ends or site.session.streams or site.sending.unsent), site.ends
            assert (budget.used, site.sending.credit.spent, context.scheduler.queued) == (0, 0, 0)
            assert not (context.arrivals.in_order or context.arrivals.by_wanted_block)
            assert not site.sending.trust.lent
            assert site.driver.is_idle or site.answers_nothing
            assert not (budget.receiving.holders or budget.receiving.overdraft)
        return count

    def transfer(self, data, request=REQUEST):
        """The bytes that it took on the link, from near to far."""
        before = self.near.sent
        self.open(data, request=request)
        self.finish()
        return self.near.sent - before

    def check_budgets(self):
        for site in self.sites:
            budget, receiving = site.budget, site.budget.receiving
            open_blocks = (budget.sent_open_blocks, budget.received_open_blocks)
            sizes = [pool.size for pool in (budget.sending, receiving, *open_blocks)]
            assert sum(sizes) + site.links * LINK_COST <= budget.size
            assert all(0 <= pool.used <= pool.size for pool in open_blocks)
            small_frames = len(site.ends) * SMALL_FRAME_ROOM
            assert 0 <= budget.sending.used <= budget.sending.size + small_frames
            assert receiving.kept + receiving.reserved <= receiving.size + small_frames
            assert 0 <= receiving.used <= receiving.size + small_frames + SPARED
            if self.has_credit:
                # The promise itself: all that the peer may have under way has room here.
                spent = site.peer.sending.credit.spent - self._acknowledged_unheard(site)
                assert spent <= site.receiving.granted.reserved + small_frames

    def _acknowledged_unheard(self, site):
        """The credit of frames that `site` is done with, and its peer still counts."""
        total = 0
        for id, theirs in site.peer.session.streams.items():
            ours = site.session.streams.get(id)
            done = ours.receiver.queue.acknowledged if ours else PLENTY
            total += sum(it.credit for it in theirs.sender.queue.frames.values() if it.index < done)
            total += 0 if ours else sum(it.credit for it in theirs.sender.pending)
        return total
