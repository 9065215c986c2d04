"""Inputs for the fuzzers to start from: python -m tests.fuzz.seeds TARGET FOLDER"""

import random
import sys
import zlib
from pathlib import Path

import msgspec
import zstandard

from sendonce.protocol.wire import frame
from sendonce.protocol.wire.frame import ANSWER, CLOSES, CONTINUES, FIN, literal_step
from sendonce.protocol.wire.hello import pack_hello
from sendonce.protocol.wire.messages import (
    Ack,
    Offer,
    Repair,
    Rewind,
    Signatures,
    Slice,
    Stock,
    Sync,
    pack,
)
from tests import reference_kernel
from tests.packed import (
    FORMS,
    as_png,
    chunked,
    deflated,
    in_http2_frames,
    prose,
    revised,
    signed_for_s3,
)
from tests.protocol.forge import OFFENCES, body, copy_op, plain_body, whole
from tests.protocol.harness import Pair
from tests.protocol.record_wire import FEATURE_MESSAGES, HELLO, MESSAGES

from .targets import BLOCKS, CACHED, OFFERED, SEPARATOR, STREAM

LONGEST = 8192


def messages():
    first = plain_body(CACHED[0])
    start = pack([whole(first)])
    halves = [Slice(STREAM, 0, at, len(first), memoryview(first)[at : at + 200]) for at in (0, 200)]
    rest = [
        Repair(STREAM, 0, [0]),
        Rewind(STREAM, 0),
        Sync(True, 0, [(STREAM, 0)]),
        Ack(STREAM, 1, 9),
        whole(plain_body(b"", 1, FIN), 1),
        Ack(STREAM, 2, 9),
    ]
    conversations = [packets for packets, _ in OFFENCES.values()]
    conversations += [[start, pack([message])] for message in MESSAGES + FEATURE_MESSAGES]
    conversations += [[start, pack([*FEATURE_MESSAGES[::3], Sync(True, 0, [(STREAM, 0)])])]]
    conversations += [[pack(halves), *(pack([message]) for message in rest)], [pack_hello(HELLO)]]
    names = b"".join(block.name.to_bytes(8, "little") for block in BLOCKS[:2])
    offer = Offer(1, names + bytes(8), b"\0\0\1", bytes(8), 2, True)
    conversations += [
        [start, pack([Stock(True, 0), offer]), pack([Signatures(1, b"", b"", [], b"")])]
    ]
    return [seed for packets in conversations if len(seed := SEPARATOR.join(packets)) < LONGEST]


def decoder():
    def signed(steps, literals=b"", flags=CLOSES, **options):
        return body(steps, literals, flags, b"\1" * 16, **options)

    names = [block.name for block in BLOCKS]
    ops, literals, *_ = reference_kernel.match(b"new" + CACHED[1] + b"end", (CACHED[1],), 0)
    packed = frame.PACKED_RECIPE | frame.PACKED_LITERALS
    recipe = zstandard.compress(msgspec.msgpack.encode([literal_step(900)]))
    zero = body([literal_step(1)], b"\0", ANSWER)
    conversations = [
        [signed(names), signed([], flags=FIN)],
        [signed([(ops, names[1:2]), (copy_op(3000), names)], literals)],
        [signed([literal_step(300)], bytes(300), 0), signed(names[:1], flags=CONTINUES | CLOSES)],
        [signed(None, zstandard.compress(bytes(900)), packed, recipe=recipe)],
        [signed([7]), signed([7]), zero, zero],
        [body(names[:1]), zero],
        [signed(names[2:] * 9)],
        [plain_body(b"plain")],
        list(_unpacked_bodies()),
        _repaired_bodies(),
    ]
    return [SEPARATOR.join(bodies) for bodies in conversations]


def kernel_inputs():
    """A mode, a number, and spans with their lengths: see kernel.c."""
    old = random.Random(0).randbytes(1500)
    new = old[700:] + b"an edit" + old[:600]
    ops = reference_kernel.match(new, (old,), 0)[0]
    return [
        mode.to_bytes(2) + bytes(2) + b"".join(len(span).to_bytes(2) + span for span in spans)
        for mode in range(8)
        for spans in ([new, old], [ops, old], [new, old[:800], old[800:], bytes(99)])
    ]


def deflate():
    kinds = [(size, level, how) for size in (90, 3000) for level in (0, 1, 9) for how in (0, 3, 4)]
    return [
        bytes([number, 40]) + deflated(prose(size), level, -15, how, [(50, zlib.Z_SYNC_FLUSH)])
        for number, (size, level, how) in enumerate(kinds)
    ]


def signatures():
    """Answers that are partly true, and plain bytes with repeats."""
    name, old = BLOCKS[2].name.to_bytes(8, "little"), OFFERED[:3000]
    answers = [
        Signatures(1, held, name, [3000], reference_kernel.sign(old)) for held in (b"", b"\3")
    ]
    return [
        *(pack([it]) for it in answers),
        *(b"\4\0" + old[:size] * 3 for size in range(400, 900, 99)),
    ]


def unpacking():
    forms = [form(prose(3000)) for form in FORMS.values()]
    packed = deflated(prose(2000))
    forms += [
        in_http2_frames(packed, chunked(packed, 300), size=200, padding=3),
        chunked(signed_for_s3(packed, 250), 400),
        as_png(prose(9000), 1024),
    ]
    return [it + b"\x09\xc8\x40\0" for it in forms]


def _unpacked_bodies():
    """A frame that is learnt, and one that is made again from that."""
    pair = Pair(unpack="always")
    for data in (deflated(prose(3000)), chunked(deflated(revised(prose(3000))), 400)):
        sender = pair.open(data).ends[0].sender
        pair.near.prepare()
        yield b"".join(sender.queue.frames[0].body)
        pair.finish()


def _repaired_bodies():
    """A frame with two tracks whose plain bytes are missing, and the answer that brings them."""
    pair, plain = Pair(unpack="always"), prose(3000)
    pair.transfer(in_http2_frames(deflated(plain), deflated(prose(300, 1)), size=500))
    pair.far.evict_all()
    new = in_http2_frames(deflated(revised(plain), 1), deflated(prose(300, 1)), size=500)
    queue = pair.open(new).ends[0].sender.queue
    pair.round_trip()
    pair.near.prepare()
    return [b"".join(it.body) for it in (queue.frames[0], *queue.answers)]


def frames():
    return [random.Random(seed).randbytes(200) for seed in range(40)]


SEEDS = {
    "deflate": deflate,
    "unpacking": unpacking,
    "framing": unpacking,
    "signatures": signatures,
    "frames": frames,
    "messages": messages,
    "decoder": decoder,
    "kernel": kernel_inputs,
}

if __name__ == "__main__":
    folder = Path(sys.argv[2])
    folder.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(SEEDS[sys.argv[1]]()):
        (folder / f"seed-{number}").write_bytes(seed)
