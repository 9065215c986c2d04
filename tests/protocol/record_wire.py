"""What the recordings of the wire format decode to. A recording is never made again.

wire-1.json was made by release 1.0.0. wire-1-credit.json has the features `credit` and `long-sync`.
Record a new feature with: python -m tests.protocol.record_wire tests/protocol/wire-1-FEATURE.json
"""

import json
import sys
from base64 import b64encode
from hashlib import shake_128
from pathlib import Path
from uuid import UUID

from sendonce.protocol.wire import messages
from sendonce.protocol.wire.frame import CUT
from sendonce.protocol.wire.hello import Hello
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
FEATURE_MESSAGES = [
    messages.Credit(2, 1 << 26, 1 << 25),
    messages.Settled(2),
    messages.Positions([(3, 1), (4, 0)]),
    messages.Partial(3, 1, 4096, 70000, b"12345678"),
]
START_TLS_MESSAGES = [
    messages.StartTls(5, ("h2", "http/1.1")),
    messages.TlsStarted(5, "h2", False),
    messages.TlsStarted(5, None, True),
]

_WORDS = [shake_128(bytes([n])).hexdigest(48).encode() + b"\n" for n in range(16)]
TEXT = b"".join(_WORDS[n % 16] for n in shake_128(b"text").digest(2000))
EDITED = TEXT[:50_000] + b"an edit" + TEXT[50_020:]
STREAMS = [TEXT, TEXT, EDITED, TEXT, b"SSH-2.0-x\r\n"]
"""In wire-1.json: new, repeated, edited, repeated to a receiver with no cache, and encrypted."""
FORGOTTEN_BEFORE = 3
RESUMED = shake_128(b"resumed").digest(5 * KIB)
"""In wire-1-credit.json: a stream whose link is cut inside its body, and which ends with CUT."""


def record_links():
    """What the dialler sends on each of two links, and what the listener starts the second with."""
    pair, links = Pair(), []
    pair.open(RESUMED).up.ending = CUT
    for count in (2, 100):
        greeting = pair.near.session.sync(bool(links), pair.now)
        answer = pair.far.session.sync(bool(links), pair.now)
        pair.reconnect()
        pair.near.prepare()
        packets = [it for _ in range(count) if (it := pair.near.send(KIB))]
        pair.far.deliver()
        parts = {"greeting": greeting, "answer": answer, "packets": packets}
        links.append({key: [b64encode(it).decode() for it in each] for key, each in parts.items()})
    return links


if __name__ == "__main__":
    recording = {
        "messages": [messages.pack([message]).hex() for message in FEATURE_MESSAGES],
        "links": record_links(),
    }
    with Path(sys.argv[1]).open("x") as file:
        print(json.dumps(recording, indent=1), file=file)
