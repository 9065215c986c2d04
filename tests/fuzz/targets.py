"""What the Python fuzzers run. Any input may raise ProtocolError, and nothing else."""

import random
from contextlib import suppress
from itertools import accumulate, pairwise

from sendonce.protocol.budget import SPARED
from sendonce.protocol.codec import kernel
from sendonce.protocol.codec.block import Block, digest_of, name_of
from sendonce.protocol.codec.body import Body
from sendonce.protocol.codec.decoder import Rebuilder
from sendonce.protocol.codec.deflate.contents import slid
from sendonce.protocol.codec.deflate.models import KNOWN, TOKENS
from sendonce.protocol.codec.deflate.policy import ALWAYS
from sendonce.protocol.codec.deflate.repacker import inflate_as_told
from sendonce.protocol.codec.deflate.unpacker import Unpacker
from sendonce.protocol.codec.incoming import IncomingFrame
from sendonce.protocol.errors import ProtocolError
from sendonce.protocol.framing.holes import keep, put_back
from sendonce.protocol.resume import SyncReader
from sendonce.protocol.session import StreamCrashed, StreamOpened
from sendonce.protocol.states import Event
from sendonce.protocol.wire.frame import ANSWER, frame_digest
from sendonce.protocol.wire.hello import FEATURES, unpack_hello
from sendonce.protocol.wire.limits import MAX_FRAME, MIB
from sendonce.protocol.wire.messages import Open, Signatures, Slice, Sync, pack, unpack
from sendonce.protocol.wire.unpacking import START, pack_layout, unpack_layout
from tests.packed import http2_frame
from tests.protocol.codec.kernel_script import Script
from tests.protocol.harness import REQUEST, Pair

SEPARATOR = b"\xc1\xfe\xc1"
"""Between the packets, or the bodies, of one input."""
STREAM = 3
CACHED = [bytes(range(256)) * count for count in (1, 9, 512)]
BLOCKS = [Block(name_of(data), data) for data in CACHED]
OFFERED = random.Random(0).randbytes(70_000)


def _site(features=FEATURES):
    site = Pair(budgets=(4 * MIB, 4 * MIB), caches=(MIB, MIB), features=features).far
    for block in BLOCKS:
        site.put_block(block.name, block.data)
    site.streams = []
    _receive(site, pack([Open(STREAM, REQUEST)]))
    return site


def _receive(site, packet):
    for event in site.session.receive(packet, 1.0):
        if isinstance(event, StreamCrashed):
            raise event.error
        if isinstance(event, StreamOpened):
            site.streams.append(event.stream)


def _serve(site):
    """Each stream echoes what it is given."""
    for stream in site.streams:
        receiver = stream.receiver
        receiver.queue.on_reader_ready()
        site.work()
        while (pieces := stream.readable()) is not None:
            data = b"".join(pieces)
            assert len(data) <= MAX_FRAME
            receiver.queue.consumed(len(data))
            if stream.allowance() >= max(len(data), 1):
                stream.write(memoryview(data))
        if stream.take_end():
            stream.handle(Event.END_DELIVERED)
            stream.handle(Event.READ_END)
        stream.advance()
    site.work()
    while site.send():
        pass
    pool = site.budget.receiving
    assert pool.used <= pool.size + pool.overdraft + SPARED


def _close(site):
    site.session.close("")
    for stream in site.streams:
        stream.abort()
    pool = site.budget.receiving
    assert not (site.budget.used or pool.reserved or pool.unreserved or pool.holders)
    assert not (site.sending.unsent or site.sending.credit.spent)


def messages(data):
    """Packets for a session. Those that end with a Sync start a new link."""
    with suppress(ProtocolError):
        unpack_hello(data)
    site = _site(FEATURES if len(data) % 4 else ())
    with suppress(ProtocolError):
        for packet in data.split(SEPARATOR):
            match unpack(packet):
                case [*_, Sync()]:
                    site.session.sync(True, 1.0)
                    site.session.attach(SyncReader(site.context.features).feed(packet))
                case _:
                    _receive(site, packet)
            _serve(site)
    _close(site)


def _signed(data, index, site):
    """With the right digest, which a fuzzer would never find. Unless it is left at zero."""
    body = Body(data, site.context.features)
    if body.flags & ANSWER or body.layout or not any(body.digest):
        return data
    frame = IncomingFrame(index, body.flags, body)
    Rebuilder(site.blocks.space(), frame, bytearray(), {}, []).run(body)
    # Where a block is missing, an answer of one zero byte will do.
    pieces = [frame.pieces.get(place, b"\0") for place in range(len(body.steps))]
    return data[:1] + frame_digest(index, body.flags, map(digest_of, pieces)) + data[17:]


def decoder(data):
    """Bodies of frames, and of answers about the first frame that is not yet delivered."""
    site = _site()
    receiver = site.session.streams[STREAM].receiver
    with suppress(ProtocolError):
        for body in filter(None, data.split(SEPARATOR)):
            index = receiver.queue.delivered if body[0] & ANSWER else receiver.queue.expected
            body = _signed(body, index, site)
            receiver.on_slice(Slice(STREAM, index, 0, len(body), memoryview(body)))
            _serve(site)
    _close(site)


def frames(data):
    """The arena and the stages of a frame, through their binding."""
    Script(kernel, data[:400]).play()


def deflate(data):
    """A model, a place to split, and bytes that are tried as deflate data and as a description."""
    choice, cut, data = data[0] if data else 0, int.from_bytes(data[1:2]), data[2:]
    model, member = [TOKENS, *KNOWN][choice % (len(KNOWN) + 1)], START
    kernel.find_signature(data, cut)
    for part in (data[:cut], data[cut:]):
        with suppress(ValueError):
            kernel.redeflate(model, *member, CACHED[1], part, choice)
        status, place, plain, used = kernel.inflate(*member, part, 1 << 16)
        told = kernel.describe(model, *member, part[:used], plain)
        if told is not None and status in (kernel.NEEDS_MORE, kernel.ENDED):
            assert kernel.redeflate(model, *member, plain, told, used)[0] == part[:used]
            damaged = bytearray(told)
            damaged[cut % len(told)] ^= choice
            with suppress(ValueError):
                kernel.redeflate(model, *member, plain, damaged, used)
        if place is None:
            return
        member = place, slid(member[1], plain)


def signatures(data):
    """Bytes that are signed and searched for, and then tried as the answer to a real offer."""
    cut = int.from_bytes(data[:2]) % (len(data) + 1)
    blocks = [data[:cut], data[cut:]]
    signed = [(len(it), kernel.sign(it)) for it in blocks]
    targets = [data, data[::-1], blocks[1] + blocks[0]]
    for target, copies in zip(targets, kernel.find_signed(targets, signed), strict=True):
        done = 0
        for at, size, block, start in copies:
            assert done <= at < at + size <= len(target) and start + size <= len(blocks[block])
            done = at + size
    with suppress(ValueError):
        kernel.find_signed(targets, [(cut, data[: 5 * (cut // 512 + 1)])])

    pair = Pair(budgets=(16 * MIB, 16 * MIB), caches=(MIB, MIB))
    pair.far.put_block(BLOCKS[2].name, BLOCKS[2].data)
    pair.far.claim_older_blocks()
    pair.settle()
    pair.open(OFFERED)
    pair.near.flush()
    pair.far.answers_nothing = True
    pair.near.inbox.append(data)
    with suppress(ProtocolError):
        if [(type(it), getattr(it, "serial", 0)) for it in unpack(data)] == [(Signatures, 1)]:
            pair.near.deliver()
            pair.tick(0)
            pair.tick(3)
            pair.finish()


def framing(data):
    """An application's bytes, in reads that they choose. The receiver must find what was told."""
    unpacker, members, features = Unpacker(), {}, frozenset(FEATURES)
    first, *sizes = (data[-4:] or b"\0")[::-1]
    if first % 2:
        data = http2_frame(4, 0, 0, b"") + data
    for start, end in pairwise([0, *accumulate(sizes), len(data) + 765]):
        if not (frame := data[start:end]):
            continue
        if (inflated := unpacker.take_apart(frame, features, MIB)[0]) is None:
            members = {}
            continue
        layout = unpack_layout(pack_layout(inflated.layout, features), features)
        plain, _, members = inflate_as_told(layout, members, frame)
        assert plain == inflated.plain and members.keys() == unpacker.peer.followed
        kept = [(keep(frame, it.holes), it.holes) for it in layout.tracks]
        assert not inflated.runs or put_back(kept, layout.hole_bytes, len(frame)) == frame


def unpacking(data):
    """An application's bytes: twice, the second time behind an edit, in reads that they choose."""
    pair = Pair(budgets=(16 * MIB, 16 * MIB), caches=(MIB, MIB), unpack=ALWAYS)
    for version in (data, data[:1] + data):
        end = pair.open(version).ends[0]
        for size in data[-3:]:
            end.write(size)
            pair.near.work()
        pair.finish()
    assert not pair.far.faults.repairs
