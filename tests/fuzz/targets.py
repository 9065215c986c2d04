"""What the Python fuzzers run. Any input may raise ProtocolError, and nothing else."""

from contextlib import suppress

from sendonce.protocol.codec.block import Block, digest_of, name_of
from sendonce.protocol.codec.body import Body
from sendonce.protocol.codec.decoder import Decoder, IncomingFrame
from sendonce.protocol.errors import ProtocolError
from sendonce.protocol.wire.frame import ANSWER, FIN, frame_digest
from sendonce.protocol.wire.hello import unpack_hello
from sendonce.protocol.wire.limits import MAX_FRAME, MIB
from sendonce.protocol.wire.messages import Open, Slice, Sync, pack, unpack
from sendonce.protocol.wire.request import Cause
from tests.protocol.harness import REQUEST, Pair

SEPARATOR = b"\xc1\xfe\xc1"
"""Between the packets, or the bodies, of one input."""
STREAM = 3
CACHED = [bytes(range(256)) * count for count in (1, 9, 512)]
BLOCKS = [Block(name_of(data), data) for data in CACHED]


def _site():
    site = Pair(budgets=(4 * MIB, 4 * MIB), caches=(MIB, MIB)).far
    for block in BLOCKS:
        site.blocks.add(block)
    site.session.receive(pack([Open(STREAM, REQUEST)]), 0, [])
    return site


def _serve(site):
    """Do all that a site would: each stream echoes what it is given."""
    for stream in list(site.session.streams.values()):
        sender, receiver = stream.sender, stream.receiver
        if receiver.dropped:
            receiver.ask_again()
        while receiver.undecoded:
            receiver.wants()
            receiver.decode({})
        while (pieces := receiver.readable()) is not None:
            data = b"".join(pieces)
            assert len(data) <= MAX_FRAME
            receiver.consumed(len(data))
            if sender.allowance() >= max(len(data), 1):
                sender.write(memoryview(data), receiver.ending & FIN)
            while sender.uncoded:
                site.uncompressed.append((sender, sender.encode()))
        while outgoing := sender.answer():
            site.uncompressed.append((sender, outgoing))
        if sender.finished and receiver.ending:
            site.session.remove(stream)
    site.flush()
    site.pair.check_budgets()


def _close(site):
    for stream in list(site.session.streams.values()):
        site.session.reset(stream, Cause.ABORTED, "")
    budget = site.budget
    assert not (budget.used or budget.answers or budget.holders or site.session.context.unsent)


def messages(data):
    """Packets for a session. A lone Sync stands for a new link."""
    with suppress(ProtocolError):
        unpack_hello(data)
    site = _site()
    with suppress(ProtocolError):
        for packet in data.split(SEPARATOR):
            match unpack(packet):
                case [Sync() as theirs]:
                    site.session.attach(theirs, [])
                case _:
                    site.session.receive(packet, 1.0, [])
            _serve(site)
    _close(site)


def _signed(data, index, site):
    """With the right digest, which a fuzzer would never find. Unless it is left at zero."""
    body = Body(data)
    if body.flags & ANSWER or not any(body.digest):
        return data
    frame = IncomingFrame(index, body.flags, body)
    Decoder(site.blocks, site.faults, 0).build(frame, body, {})
    # Where a block is missing, an answer of one zero byte will do.
    pieces = [frame.pieces.get(place, b"\0") for place in range(len(body.steps))]
    return data[:1] + frame_digest(index, body.flags, map(digest_of, pieces)) + data[17:]


def decoder(data):
    """Bodies of frames, and of answers about the first frame that is not yet delivered."""
    site = _site()
    receiver = site.session.streams[STREAM].receiver
    with suppress(ProtocolError):
        for body in filter(None, data.split(SEPARATOR)):
            index = receiver._delivered if body[0] & ANSWER else receiver.expected
            body = _signed(body, index, site)
            receiver.on_slice(Slice(STREAM, index, 0, len(body), memoryview(body)))
            _serve(site)
    _close(site)
