"""The format as it was recorded. If these fail, sites of different releases cannot talk."""

import json
import re
from base64 import b64decode
from pathlib import Path

import msgspec
import pytest

from sendonce.protocol.resume import SyncReader
from sendonce.protocol.wire import limits
from sendonce.protocol.wire.frame import CUT, FIN, RST
from sendonce.protocol.wire.hello import CREDIT, FEATURES, LONG_SYNC, pack_hello, unpack_hello
from sendonce.protocol.wire.messages import Message, Partial, pack, unpack
from tests.protocol.application import Conversation
from tests.protocol.harness import Pair
from tests.protocol.record_signatures import SIGNATURE_MESSAGES
from tests.protocol.record_wire import (
    FEATURE_MESSAGES,
    FORGOTTEN_BEFORE,
    HELLO,
    MESSAGES,
    RESUMED,
    START_TLS_MESSAGES,
    STREAMS,
)

RELEASE_1_0_0 = json.loads((Path(__file__).parents[1] / "wire-1.json").read_text())
WITH_CREDIT = json.loads((Path(__file__).parents[1] / "wire-1-credit.json").read_text())
WITH_TLS = json.loads((Path(__file__).parents[1] / "wire-1-start-tls.json").read_text())
WITH_SIGNATURES = json.loads((Path(__file__).parents[1] / "wire-1-signatures.json").read_text())
MANUAL = (Path(__file__).parents[3] / "docs/internals/wire-format.md").read_text()


def replay(site, packets):
    for packet in packets:
        site.inbox.append(b64decode(packet))
        site.deliver()
        site.flush()


def shapes(packets):
    """The tag and the number of fields of each message."""
    return {(it[0], len(it)) for packet in packets for it in msgspec.msgpack.decode(packet)}


def test_the_hello():
    assert unpack_hello(bytes.fromhex(RELEASE_1_0_0["hello"])) == HELLO
    assert pack_hello(HELLO).hex() == RELEASE_1_0_0["hello"]
    assert (CREDIT, LONG_SYNC) == ("credit", "long-sync")


def test_every_message():
    messages = MESSAGES + FEATURE_MESSAGES + START_TLS_MESSAGES + SIGNATURE_MESSAGES
    assert {type(message) for message in messages} == set(Message.__args__)
    recordings = RELEASE_1_0_0["messages"] + WITH_CREDIT["messages"] + WITH_TLS["messages"]
    recordings += WITH_SIGNATURES["messages"]
    for message, recorded in zip(messages, recordings, strict=True):
        assert unpack(bytes.fromhex(recorded)) == [message]
        assert pack([message]).hex() == recorded


def test_release_1_0_0_links_and_hears_only_what_it_knows():
    """It sends references, deltas, compressed data and an answer to a repair."""
    pair = Pair(features=unpack_hello(bytes.fromhex(RELEASE_1_0_0["hello"])).common_features)
    site, flows = pair.far, []
    said = site.session.sync(False, pair.now)
    for number, (packets, data) in enumerate(zip(RELEASE_1_0_0["streams"], STREAMS, strict=True)):
        if number == FORGOTTEN_BEFORE:
            assert not site.faults.repairs
            site.evict_all()
        conversation = pair.by_id[3 + 2 * number] = Conversation(data, b"")
        conversation.aborted = data is STREAMS[-1]
        flows.append(conversation.up)
        replay(site, packets)
        site.deliver()
        site.tick()
    assert [flow.read for flow in flows] == list(map(len, STREAMS))
    assert [flow.ended for flow in flows] == [FIN, FIN, FIN, FIN, RST]
    counts = site.received
    assert counts.compression and counts.reference and counts.delta and counts.passed_through
    assert set(site.faults.repairs) == {"missing"}
    assert not site.ends and site.budget.used == 0
    site.flush()
    known = shapes(map(bytes.fromhex, RELEASE_1_0_0["messages"]))
    assert len(shapes([*said, *pair.near.inbox])) >= 4
    assert shapes([*said, *pair.near.inbox]) <= known


def test_a_recorded_link_with_credit_resumes_inside_a_body():
    def read(packets):
        reader = SyncReader(frozenset(FEATURES))
        return [reader.feed(b64decode(packet)) for packet in packets][-1]

    pair = Pair()
    conversation = pair.by_id[3] = Conversation(RESUMED, b"")
    conversation.up.ending, conversation.down.ending, conversation.aborted = CUT, 0, True
    for link in WITH_CREDIT["links"]:
        ours = pair.syncs()[0]
        assert ours.partials == read(link["answer"]).partials
        pair.far.session.attach(theirs := read(link["greeting"]))
        assert pair.far.sending.credit.limit == theirs.credit.limit > 0
        replay(pair.far, link["packets"])
    pair.far.deliver()
    assert [type(it) for it in ours.partials] == [Partial]
    assert (conversation.up.read, conversation.up.ended) == (len(RESUMED), RST)


@pytest.mark.parametrize("name", [name for name in vars(limits) if name[:4] in ("MIN_", "MAX_")])
def test_the_manual_gives_each_limit(name):
    row = re.search(rf"\| `{name}` \| ([\d,]+) ?(KiB|MiB)? \|", MANUAL)
    unit = {"KiB": limits.KIB, "MiB": limits.MIB, None: 1}[row[2]]
    assert int(row[1].replace(",", "")) * unit == getattr(limits, name)


def test_the_manual_gives_each_message_and_feature():
    for kind in Message.__args__:
        assert f"| {kind.__struct_config__.tag} | {kind.__name__} |" in MANUAL
    assert all(f"| `{feature}` |" in MANUAL for feature in FEATURES)
