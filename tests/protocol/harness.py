"""Two sessions joined in memory, driven as the proxy drives them, one step at a time."""

from collections import deque
from contextlib import contextmanager
from dataclasses import dataclass, field

from sendonce.cache.memory import MemoryCache
from sendonce.protocol.budget import FRAME_COST, LINK_COST, SPARED, Budget
from sendonce.protocol.codec import block
from sendonce.protocol.codec.compression import Compressor
from sendonce.protocol.counts import ByteCounts, FaultCounts
from sendonce.protocol.session import Session, StreamOpened, StreamReset
from sendonce.protocol.stream.context import Context
from sendonce.protocol.wire.frame import FIN, RST
from sendonce.protocol.wire.limits import MAX_FRAME, MAX_PACKET, MAX_SLICE, MIB
from sendonce.protocol.wire.messages import pack, unpack
from sendonce.protocol.wire.request import Cause, Request

REQUEST = Request("target", 80)
COMPRESSOR = Compressor()
ONE_ANSWER = MAX_FRAME + FRAME_COST
"""With SPARED, all that a budget may be overdrawn by."""


@contextmanager
def narrow_names(bits):
    before, block.NAME_MASK = block.NAME_MASK, (1 << bits) - 1
    try:
        yield
    finally:
        block.NAME_MASK = before


@dataclass(eq=False)
class Flow:
    """One direction of a stream."""

    stream: "Conversation" = field(repr=False)
    data: bytes = field(repr=False)
    ending: int = FIN
    """With 0, the writer keeps its side open."""
    written: int = 0
    read: int = 0
    ended: int = 0
    stalled: bool = False


class Conversation:
    def __init__(self, up, down):
        self.up, self.down = self.flows = Flow(self, up), Flow(self, down)
        self.ends = []
        self.aborted = False


class End:
    """A stream at one site, with its application. Each step says whether it did anything."""

    def __init__(self, site, stream, outgoing, incoming):
        self.site, self.stream, self.outgoing, self.incoming = site, stream, outgoing, incoming
        self.sender, self.receiver = stream.sender, stream.receiver
        self.receiver.counts = site.received
        site.ends[stream.id] = self
        outgoing.stream.ends.append(self)

    def write(self, limit=MAX_FRAME):
        flow = self.outgoing
        size = min(limit, self.sender.allowance())
        data = memoryview(flow.data)[flow.written : flow.written + size]
        ending = flow.ending if len(data) < size else 0
        if not (data or ending):
            return False
        flow.written += len(data)
        self.sender.write(data, ending)
        return True

    def close_block(self):
        if allowed := self.sender.allowance() > 0:
            self.sender.write(memoryview(b""), close=True)
        return allowed

    def encode(self):
        if not self.sender.uncoded:
            return False
        list(self.sender.wants())
        self.site.uncompressed.append((self.sender, self.sender.encode()))
        return True

    def answer(self):
        if outgoing := self.sender.answer():
            self.site.uncompressed.append((self.sender, outgoing))
        return outgoing is not None

    def decode(self):
        if not self.receiver.undecoded:
            return False
        self.receiver.wants()
        self.receiver.decode({})
        return True

    def read(self, limit=MAX_FRAME):
        flow, receiver = self.incoming, self.receiver
        if flow.ended == FIN and self.sender.finished:
            self.site.session.remove(self.site.ends.pop(self.stream.id).stream)
            return True
        if receiver.dropped and not flow.stalled:
            receiver.ask_again()
            return True
        if (pieces := receiver.readable()) is None:
            return False
        if flow.stalled and pieces:
            receiver.consumed(0)
            return False
        data = b"".join(pieces)[:limit]
        assert flow.data.startswith(data, flow.read), "a wrong byte was delivered"
        flow.read += len(data)
        receiver.consumed(len(data))
        if receiver.ending:
            assert (receiver.ending, flow.read) == (flow.ending, len(flow.data))
            flow.ended = receiver.ending
        if flow.ended == RST:
            self.abort()
        return True

    def abort(self):
        self.outgoing.stream.aborted = True
        self.site.session.reset(self.site.ends.pop(self.stream.id).stream, Cause.ABORTED, "")


class Site:
    def __init__(self, pair, dialler, budget, cache):
        self.pair = pair
        self.cache = MemoryCache(cache)
        self.cache._secret = bytes(16)  # So that a seed gives the same run every time.
        self.blocks = self.cache.namespace("peer")
        self.budget, self.faults, self.received = Budget(budget), FaultCounts(), ByteCounts()
        self.session = Session(Context(self.blocks, self.budget, self.faults), dialler)
        self.ends, self.uncompressed, self.inbox = {}, [], deque()
        self.links = self.sent = 0
        self.peer = self

    def admit_links(self, count):
        admitted = self.budget.admit(links=count)
        self.links += count * admitted
        return admitted

    def evict(self, name):
        del self.cache.blocks[self.blocks._prefix | name]

    def compress(self, place=0):
        sender, outgoing = self.uncompressed.pop(place)
        sender.compressed(outgoing, outgoing.draft.compress(COMPRESSOR, 1))

    def send(self, size=MAX_SLICE):
        if packet := self.session.next_packet(size, self.pair.now):
            assert len(packet) <= MAX_PACKET
            self.sent += len(packet)
            self.peer.inbox.append(packet)
        return packet

    def receive(self):
        if not self.inbox:
            return False
        self.session.receive(self.inbox.popleft(), self.pair.now, events := [])
        self.handle(events)
        return True

    def handle(self, events):
        for event in events:
            match event:
                case StreamOpened(stream):
                    conversation = self.pair.by_id[stream.id]
                    End(self, stream, conversation.down, conversation.up)
                    self.session.confirm(stream)
                case StreamReset(stream):
                    end = self.ends.pop(stream.id)
                    # A cut may take the last acknowledgement, when nothing else is left to lose.
                    whole = end.incoming.ended == end.outgoing.ended == FIN
                    assert whole or end.incoming.stream.aborted, f"reset for no reason: {event}"

    def prepare(self):
        """Write, encode and compress all that can be."""
        busy = False
        for end in self.ends.values():
            while end.write() | end.encode() | end.answer():
                busy = True
        while self.uncompressed:
            self.compress()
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
            arrived = self.receive()
            for id, end in list(self.ends.items()):
                while id in self.ends and end.decode() | end.read():
                    busy = True
            self.pair.check_budgets()
            if not arrived:
                return busy
            busy = True


class Pair:
    def __init__(self, budgets=(256 * MIB, 256 * MIB), caches=(256 * MIB, 256 * MIB)):
        self.near = Site(self, True, budgets[0], caches[0])
        self.far = Site(self, False, budgets[1], caches[1])
        self.near.peer, self.far.peer = self.far, self.near
        self.sites = (self.near, self.far)
        self.by_id, self.streams, self.flows = {}, [], []
        self.now = 0.0
        self.linked = True

    def open(self, up=b"", down=b"", site=None, request=REQUEST):
        site, conversation = site or self.near, Conversation(up, down)
        stream = site.session.open(request)
        End(site, stream, conversation.up, conversation.down)
        self.by_id[stream.id] = conversation
        self.streams.append(conversation)
        self.flows += conversation.flows
        return conversation

    def cut(self):
        """Returns how many packets were lost."""
        self.linked = False
        lost = len(self.near.inbox) + len(self.far.inbox)
        self.near.inbox.clear()
        self.far.inbox.clear()
        return lost

    def syncs(self):
        return [unpack(pack([site.peer.session.sync(True)]))[0] for site in self.sites]

    def attach(self, syncs):
        self.linked = True
        for site, theirs in zip(self.sites, syncs, strict=True):
            site.session.attach(theirs, events := [])
            site.handle(events)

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
            budget, context = site.budget, site.session.context
            assert not (site.ends or site.session.streams or context.unsent or budget.holders)
            assert (budget.sending.used, budget.used, budget.answers) == (0, 0, 0)
        return count

    def transfer(self, data, request=REQUEST):
        """The bytes that it took on the link, from near to far."""
        before = self.near.sent
        self.open(data, request=request)
        self.finish()
        return self.near.sent - before

    def check_budgets(self):
        for site in self.sites:
            budget = site.budget
            parts = (budget.sent_open_blocks, budget.received_open_blocks)
            sizes = [pool.size for pool in (budget.sending, budget.receiving, *parts)]
            assert sum(sizes) + site.links * LINK_COST <= budget.size and min(sizes) > 0
            assert 0 <= budget.sending.used <= budget.sending.size + ONE_ANSWER
            assert 0 <= budget.receiving.used <= max(budget.receiving.size, SPARED)
            assert all(0 <= pool.used <= pool.size for pool in parts)
