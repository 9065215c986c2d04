"""Streams carry on over a new link, from the byte where the old one stopped."""

import random

import pytest
from msgspec.structs import replace

from sendonce.protocol import resume
from sendonce.protocol.errors import ProtocolError
from sendonce.protocol.resume import MAX_STREAMS_IN_SYNC, SyncReader, SyncState
from sendonce.protocol.session import OPEN_MARGIN
from sendonce.protocol.wire.frame import FIN
from sendonce.protocol.wire.hello import FEATURES
from sendonce.protocol.wire.limits import KIB, MAX_PACKET, MAX_STREAMS, MIB
from sendonce.protocol.wire.messages import Credit, Open, Partial, Ping, Positions, Sync, pack

from .forge import in_packets
from .harness import RAW, REQUEST, Pair
from .timed import TimedLink


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def half_way_through_a_body(features=FEATURES):
    pair = Pair(features=features)
    pair.transfer(bytes(4 * MIB), RAW)
    pair.near.sent = 0
    pair.open(noise(MIB))
    pair.near.prepare()
    for _ in range(2):
        pair.near.send()
    pair.far.deliver()
    pair.cut()
    return pair


@pytest.mark.parametrize("opener", [0, 1])
def test_a_stream_whose_open_was_lost_with_the_link_goes_on(opener):
    pair = Pair()
    conversation = pair.open(b"question", b"answer", pair.sites[opener])
    pair.sites[opener].flush()
    assert pair.cut()
    pair.reconnect()
    pair.finish()
    assert conversation.up.ended == conversation.down.ended == FIN


def test_a_reset_that_was_lost_with_the_link_still_ends_the_stream():
    pair = Pair()
    conversation = pair.open(b"question")
    conversation.up.ending = conversation.down.ending = 0
    pair.settle()
    conversation.ends[0].abort()
    pair.near.flush()
    assert pair.cut()
    pair.reconnect()
    assert not pair.far.session.streams


@pytest.mark.parametrize(("features", "again"), [(FEATURES, 0), ((), MIB // 2)])
def test_a_body_goes_on_from_where_it_stopped_if_the_peer_can_say(features, again):
    pair = half_way_through_a_body(features)
    pair.reconnect()
    pair.finish()
    assert pair.near.sent == pytest.approx(MIB + again, abs=KIB)


@pytest.mark.parametrize("change", [{"check": bytes(8)}, {"total": 5}, {"at": 1 << 40}])
def test_a_start_that_is_not_of_this_body_is_sent_again(change):
    pair = half_way_through_a_body()
    syncs = pair.syncs()
    syncs[0].partials = [replace(it, **change) for it in syncs[0].partials]
    pair.attach(syncs)
    pair.finish()
    assert pair.near.sent == pytest.approx(1.5 * MIB, abs=KIB)


def test_a_repair_that_takes_longer_than_any_link_lasts_gets_through():
    pair, data = Pair(), noise(2 * MIB)
    pair.transfer(data)
    pair.far.evict_all()
    pair.near.sent = 0
    link, flow = TimedLink(pair, 128 * KIB, 0.1, step=0.05), pair.open(data).up
    for _ in range(7):
        link.run(3)
        link.cut()
    assert flow.ended == FIN
    assert pair.near.sent < 1.15 * len(data)


def test_frames_for_a_paused_reader_do_not_tie_up_credit_after_a_cut():
    pair = Pair(budgets=(256 * MIB, 16 * MIB))
    pair.open(bytes(20 * MIB), request=RAW).up.stalled = True
    pair.near.flush()
    while len(pair.far.inbox) > 4:
        pair.far.inbox.pop() if len(pair.far.inbox) % 2 else pair.far.receive()
        if pair.far.budget.used > MIB:
            break
    pair.far.inbox.clear()
    pair.round_trip()
    pair.reconnect()
    pair.settle()
    assert pair.near.sending.credit.spent == 0


@pytest.mark.parametrize("features", [FEATURES, ()], ids=["long", "one packet"])
def test_any_number_of_streams_that_a_site_admits_can_resume(features):
    pair = Pair(budgets=(1 << 40, 1 << 40), features=features)
    session, first = pair.near.session, 1 << 40
    session._last_opened = first + 1
    own = len(list(iter(lambda: session.open(REQUEST), None)))
    for packet in in_packets([Open(first + 2 * n, REQUEST) for n in range(MAX_STREAMS)]):
        list(session.receive(packet, 0))
    for stream in session.streams.values():
        stream.receiver.queue.expected = 1 << 31
    assert own == MAX_STREAMS - OPEN_MARGIN
    assert len(session.streams) == (own + MAX_STREAMS if features else MAX_STREAMS_IN_SYNC)
    assert dict(pair.syncs()[1].positions) == dict.fromkeys(session.streams, 1 << 31)


def test_the_longest_state_fits_in_its_packets():
    most = (1 << 62) - 1
    positions = [(most, most)] * 2 * MAX_STREAMS
    partials = [Partial(most, most, most, most, bytes(8))] * resume.MAX_PARTIALS
    state = SyncState(True, most, positions, partials, Credit(most, most, MIB))
    packets, reader = state.packets(frozenset(FEATURES)), SyncReader(frozenset(FEATURES))
    assert max(map(len, packets)) <= MAX_PACKET
    assert [reader.feed(packet) for packet in packets][-1] == state


@pytest.mark.parametrize(
    ("features", "packets", "reason"),
    [
        (FEATURES, [[Ping(0)]], "not followed by a Sync"),
        (FEATURES, [[Sync(False, 0, []), Sync(False, 0, [])]], "not followed by a Sync"),
        ((), [[Positions([])]], "not followed by a Sync"),
        ((), [[Credit(0, 0, 0)]], "not followed by a Sync"),
        (FEATURES, [[]] * resume.MAX_PACKETS, "no Sync came"),
        (FEATURES, [[Positions([(1, 1)] * MAX_STREAMS)]] * 3, "more streams or bodies"),
        (FEATURES, [[Partial(1, 1, 1, 1, bytes(8))] * 1000] * 5, "more streams or bodies"),
    ],
)
def test_a_bad_start_is_refused(features, packets, reason):
    reader = SyncReader(frozenset(features))
    with pytest.raises(ProtocolError, match=reason):
        for messages in packets:
            reader.feed(pack(messages))
