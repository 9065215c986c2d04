"""Records what a version of the wire format looks like. A recording is never made again.

python -m tests.protocol.record_wire tests/protocol/wire-VERSION.json
"""

import json
import sys
from base64 import b64encode
from hashlib import shake_128
from pathlib import Path
from uuid import UUID

from sendonce.protocol.wire import messages
from sendonce.protocol.wire.frame import RST
from sendonce.protocol.wire.hello import Hello, pack_hello
from sendonce.protocol.wire.limits import KIB
from sendonce.protocol.wire.request import Origin, Request

from .harness import Pair

HELLO = Hello(UUID(int=1), "branch", b"p" * 16, b"s" * 16, b"k" * 32, (1,), ("feature",))
_ORIGIN = Origin("192.0.2.1", 50000, "192.0.2.2", 5432)
MESSAGES = [
    messages.Slice(3, 1, 2, 70000, memoryview(b"data")),
    messages.Ack(3, 300, 1 << 27),
    messages.Open(5, Request("db", 5432, True, False, True, False, True, _ORIGIN)),
    messages.Opened(5),
    messages.Reset(5, 2, "refused"),
    messages.Repair(3, 1, [0, 2]),
    messages.Rewind(3, 1),
    messages.Ping(1 << 40),
    messages.Pong(1 << 40),
    messages.Drain(),
    messages.Close("bye"),
    messages.Sync(True, 4, [(3, 1), (4, 0)]),
]

_WORDS = [shake_128(bytes([n])).hexdigest(48).encode() + b"\n" for n in range(16)]
TEXT = b"".join(_WORDS[n % 16] for n in shake_128(b"text").digest(2000))
EDITED = TEXT[:50_000] + b"an edit" + TEXT[50_020:]
STREAMS = [TEXT, TEXT, EDITED, TEXT, b"SSH-2.0-x\r\n"]
"""New, repeated, edited, repeated after the receiver lost its cache, and passed through."""
FORGOTTEN_BEFORE = 3


def record_streams():
    pair, streams = Pair(), []
    for number, data in enumerate(STREAMS):
        if number == FORGOTTEN_BEFORE:
            pair.far.cache.blocks.clear()
        conversation = pair.open(data)
        if number == len(STREAMS) - 1:
            conversation.up.ending = RST
        conversation.ends[0].write(min(40 * KIB, len(data)))  # So that a block spans two frames.
        packets, busy = [], True
        while busy:
            pair.near.prepare()
            sent = list(iter(lambda: pair.near.send(2 * KIB), None))
            packets += sent
            busy = bool(sent) | pair.far.deliver() | pair.far.flush() | pair.near.deliver()
        streams.append([b64encode(packet).decode() for packet in packets])
    return streams


if __name__ == "__main__":
    recording = {
        "hello": pack_hello(HELLO).hex(),
        "messages": [messages.pack([message]).hex() for message in MESSAGES],
        "streams": record_streams(),
    }
    with Path(sys.argv[1]).open("x") as file:
        print(json.dumps(recording, indent=1), file=file)
