"""Version 1 as it was recorded. If these fail, sites of different releases cannot conversation."""

import json
import re
from base64 import b64decode
from pathlib import Path

import pytest

from sendonce.protocol.wire import limits
from sendonce.protocol.wire.frame import FIN, RST
from sendonce.protocol.wire.hello import pack_hello, unpack_hello
from sendonce.protocol.wire.messages import Message, pack, unpack
from tests.protocol.harness import Pair
from tests.protocol.record_wire import FORGOTTEN_BEFORE, HELLO, MESSAGES, STREAMS

RECORDED = json.loads((Path(__file__).parents[1] / "wire-1.json").read_text())
MANUAL = Path(__file__).parents[3] / "docs" / "wire-format.md"


def test_the_hello():
    assert unpack_hello(bytes.fromhex(RECORDED["hello"])) == HELLO
    assert pack_hello(HELLO).hex() == RECORDED["hello"]


def test_every_message():
    assert {type(message) for message in MESSAGES} == set(Message.__args__)
    for message, recorded in zip(MESSAGES, RECORDED["messages"], strict=True):
        assert unpack(bytes.fromhex(recorded)) == [message]
        assert pack([message]).hex() == recorded


def test_a_conversation_with_references_deltas_compression_and_a_repair():
    site, endings, all_counts = Pair().far, [], []
    for number, (packets, expected) in enumerate(zip(RECORDED["streams"], STREAMS, strict=True)):
        if number == FORGOTTEN_BEFORE:
            assert not site.faults.repairs
            site.cache.blocks.clear()
        events, plain = [], b""
        for packet in packets:
            site.session.receive(b64decode(packet), 0, events)
            stream = events[0].stream
            while stream.receiver.undecoded:
                stream.receiver.decode({})
            while (pieces := stream.receiver.readable()) is not None:
                plain += (data := b"".join(pieces))
                stream.receiver.consumed(len(data))
            if not stream.sender.ended:
                stream.sender.write(memoryview(b""), FIN)
                site.uncompressed.append((stream.sender, stream.sender.encode()))
            site.flush()
        assert plain == expected
        endings.append(stream.receiver.ending)
        all_counts.append(stream.receiver.counts)
    new, repeated, edited, _, encrypted = all_counts
    assert new.compression and repeated.reference and edited.delta and encrypted.passed_through
    assert set(site.faults.repairs) == {"missing"}
    assert endings == [FIN, FIN, FIN, FIN, RST]


@pytest.mark.parametrize("name", [name for name in vars(limits) if name[:4] in ("MIN_", "MAX_")])
def test_the_manual_gives_each_limit(name):
    row = re.search(rf"\| `{name}` \| ([\d,]+) ?(KiB|MiB)? \|", MANUAL.read_text())
    unit = {"KiB": limits.KIB, "MiB": limits.MIB, None: 1}[row[2]]
    assert int(row[1].replace(",", "")) * unit == getattr(limits, name)
