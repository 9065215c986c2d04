"""Deflate data through two sites: what it costs, and that nothing about it can harm a stream."""

import json
import random
import zlib
from base64 import b64decode
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sendonce.protocol.codec import kernel
from sendonce.protocol.codec.deflate import unpacker
from sendonce.protocol.codec.deflate.policy import ALWAYS, AUTO, UnpackPolicy
from sendonce.protocol.wire.frame import FIN
from sendonce.protocol.wire.hello import CREDIT, FEATURES, LONG_SYNC
from sendonce.protocol.wire.limits import KIB, MAX_PLAIN, MIB
from sendonce.protocol.wire.request import Request
from tests.packed import FORMS, chunked, deflated, in_http2_frames, prose, revised
from tests.protocol.application import Conversation
from tests.protocol.harness import FEATURES_1_1_0, Pair, paused_writer
from tests.protocol.timed import TimedLink

OLD = prose(900 * KIB)
NEW = revised(OLD)
LARGE = prose(6 * MIB, 1)


def unpacking(**options):
    return Pair(unpack=ALWAYS, **options)


def transfer_in_reads(pair, data, sizes):
    before, end = pair.near.sent, pair.open(data).ends[0]
    for size in sizes:
        end.write(size)
        pair.near.work()
        while pair.near.send():
            pair.far.deliver()
    pair.finish()
    return pair.near.sent - before


@pytest.fixture
def inflated(monkeypatch):
    """How many bytes each call gave, at either site."""
    sizes, inflate = [], kernel.inflate

    def counting(*arguments):
        sizes.append(len((result := inflate(*arguments))[2]))
        return result

    monkeypatch.setattr(kernel, "inflate", counting)
    return sizes


@pytest.mark.parametrize("form", FORMS)
def test_a_changed_version_costs_little_and_a_first_one_no_more(form):
    pair, old, new = unpacking(), FORMS[form](OLD), FORMS[form](NEW)
    assert pair.transfer(old) < 1.01 * len(old)
    assert pair.transfer(new) < len(new) / 50
    assert pair.transfer(new) < len(new) / 400
    assert pair.far.received.unpacking > 0.9 * len(new) and not pair.far.faults.repairs


def test_plain_bytes_help_their_gzipped_successor_in_either_direction():
    pair = unpacking()
    pair.transfer(OLD)
    before = pair.far.sent
    pair.open(down=(new := deflated(NEW)))
    pair.finish()
    assert pair.far.sent - before < len(new) / 100


def test_an_unknown_compressor_saves_what_its_tokens_allow():
    pair = unpacking()
    old, new = (deflated(it, strategy=zlib.Z_FILTERED) for it in (OLD, NEW))
    assert pair.transfer(old) < 1.01 * len(old)
    assert pair.transfer(new) < len(new) / 5
    assert not pair.far.faults.repairs


@settings(max_examples=25)
@given(
    st.sampled_from(sorted(FORMS)),
    st.lists(st.sampled_from([1, 1, 2, 9, 70, 127, 128, 3000, 40_000]), max_size=40),
)
def test_it_is_found_however_the_reads_fall(form, sizes):
    pair, old, new = unpacking(), FORMS[form](OLD[:300_000]), FORMS[form](NEW[:300_000])
    transfer_in_reads(pair, old, sizes[::-1])
    assert transfer_in_reads(pair, new, sizes) < len(new) / 4
    assert not pair.far.faults.repairs


def test_nothing_waits_for_the_end_of_a_member():
    pair = unpacking()
    pair.transfer(deflated(OLD))
    flow = pair.open(deflated(NEW)[:100_001]).up
    flow.ending = 0
    pair.settle()
    assert flow.read == len(flow.data) and pair.far.received.unpacking > 90_000


@pytest.mark.parametrize("seed", range(12))
def test_damaged_cut_off_and_false_data_crosses_as_it_is(seed):
    chance, pair = random.Random(seed), unpacking()
    pair.transfer(deflated(OLD))
    data = bytearray(chunked(deflated(NEW)) if seed % 2 else deflated(NEW))
    for _ in range(3):
        false = chance.choice(
            [b"\x1f\x8b\x08\0", b"PK\3\4", b"x\x9c", b"chunked\r\n\r\n5\r\n", b"?"]
        )
        data[(at := chance.randrange(len(data))) : at + 1] = false * chance.choice([1, 300])
    assert pair.transfer(bytes(data[: chance.randrange(len(data))])) < 1.01 * len(data)
    assert not pair.far.faults.repairs


def test_a_wrong_rebuild_is_caught_by_the_digest_and_repaired(monkeypatch):
    pair, redeflate = unpacking(), kernel.redeflate
    pair.transfer(deflated(OLD))

    def wrong_once(*arguments):
        monkeypatch.undo()
        data, *rest = redeflate(*arguments)
        return bytes([data[0] ^ 1]) + data[1:], *rest

    monkeypatch.setattr(kernel, "redeflate", wrong_once)
    assert pair.transfer(new := deflated(NEW)) < len(new)
    assert pair.far.faults.repairs == {"mismatch": 1}


def test_a_receiver_that_has_lost_the_plain_bytes_asks_once_and_learns_them():
    pair, new = unpacking(), deflated(revised(LARGE))
    pair.transfer(deflated(LARGE))
    pair.far.evict_all()
    before = pair.near.sent
    pair.open(new)
    assert pair.finish() < 8, "the frames were asked for one after another"
    assert pair.near.sent - before < 1.02 * len(new)
    assert pair.transfer(deflated(revised(revised(LARGE)))) < len(new) / 50


def test_a_receiver_that_has_lost_its_place_is_helped_back_in():
    pair, new = unpacking(), deflated(revised(LARGE))
    pair.transfer(deflated(LARGE))
    before, stream = pair.near.sent, pair.open(new)
    for number in range(len(new) // (128 * KIB)):
        stream.ends[0].write(128 * KIB)
        with paused_writer(stream.ends[0]):
            pair.settle()
        if number == 1:
            stream.ends[1].receiver._inflated.give_up()
    pair.finish()
    assert sum(pair.far.faults.repairs.values()) == 1 and pair.near.sent - before < 200 * KIB


def test_an_idle_stream_inside_a_member_frees_its_memory_and_goes_on():
    pair, new = unpacking(), deflated(NEW)
    pair.transfer(deflated(OLD))
    before, end = pair.near.sent, pair.open(new).ends[0]
    end.write(100_000)
    with paused_writer(end):
        pair.settle()
        assert pair.far.budget.received_open_blocks.used > 32 * KIB
        for _ in range(2):
            pair.tick(11)
        pair.settle()
        assert pair.far.budget.received_open_blocks.used == 0
        sent = pair.near.sent
        for _ in range(4):
            pair.tick(11)
            pair.near.flush()
        assert pair.near.sent == sent
    pair.finish()
    assert pair.near.sent - before < len(new) / 2 and not pair.far.faults.repairs


def test_members_that_hold_nothing_cross_intact():
    pair, empty = unpacking(), deflated(b"")
    for _ in range(2):
        assert pair.transfer(data := empty * 3000 + deflated(OLD) + empty) < 1.01 * len(data)
    assert not pair.far.faults.repairs


def test_false_starts_cost_little_time(inflated):
    pair, start = unpacking(), deflated(OLD)[:2000] + b"\xff" * 40
    pair.transfer(b"".join(number.to_bytes(2) + start for number in range(500)))
    assert sum(inflated) < 20 * MIB


def test_a_repeat_is_not_inflated(inflated):
    pair, data = unpacking(), deflated(LARGE)
    pair.transfer(data)
    inflated.clear()
    pair.transfer(data)
    assert sum(inflated) < 10 * KIB


@pytest.mark.parametrize("most_blocks", [1024, 8])
def test_a_change_after_a_long_repeat_is_still_unpacked(monkeypatch, most_blocks):
    monkeypatch.setattr(unpacker, "MOST_BEHIND", most_blocks)
    pair, at = unpacking(), len(LARGE) * 2 // 3
    pair.transfer(deflated(LARGE))
    assert pair.transfer(deflated(LARGE[:at] + revised(LARGE[at:]))) < 20 * KIB
    assert not pair.far.faults.repairs


def test_a_thousandfold_file_is_inflated_within_bounds_and_flushes_nothing(inflated):
    pair, compressor = unpacking(caches=(8 * MIB, 8 * MIB)), zlib.compressobj(wbits=31)
    pair.transfer(OLD)
    # Each stretch differs, so that no two of its blocks would be the same.
    stretches = (number.to_bytes(4) + bytes(100 * KIB) for number in range(3000))
    bomb = b"".join(map(compressor.compress, stretches)) + compressor.flush()
    assert pair.transfer(bomb) < len(bomb)
    assert max(inflated) < MAX_PLAIN + KIB and sum(inflated) < 120 * MIB
    assert pair.near.unpack.counts["too_large"]
    assert pair.transfer(OLD) < len(OLD) / 500


def test_a_stretch_that_grows_too_much_costs_only_itself():
    pair, zeros = unpacking(), bytes(20 * MIB)
    pair.transfer(deflated(OLD + zeros + LARGE))
    assert pair.transfer(new := deflated(NEW + zeros + LARGE)) < len(new) / 5


@pytest.mark.parametrize(
    ("features", "dedup"), [((CREDIT, LONG_SYNC), True), (None, False)], ids=["peer", "no-dedup"]
)
def test_it_is_off(inflated, features, dedup):
    pair = unpacking(features=features) if features else unpacking()
    for version in (OLD, NEW):
        assert (
            pair.transfer(data := deflated(version), Request("a", 1, dedup=dedup)) > len(data) / 2
        )
    assert not inflated
    assert (pair.near.unpack.counts["off"] > len(data)) == dedup


@pytest.mark.parametrize(("rate", "rebuilds"), [(MIB, True), (100 * MIB, False)])
def test_auto_rebuilds_only_where_the_link_is_the_bottleneck(rate, rebuilds):
    link = TimedLink(pair := Pair(unpack=AUTO), rate, 0.04)
    for data in (random.Random(1).randbytes(rate // 4), deflated(LARGE), deflated(revised(LARGE))):
        before, flow = pair.near.sent, pair.open(data).up
        link.run(until=lambda: flow.ended)  # noqa: B023
    assert (pair.near.sent - before < len(data) / 50) == rebuilds
    assert bool(pair.near.unpack.counts["fast_link"]) != rebuilds
    assert not rebuilds or 0.8 * rate < pair.near.unpack.link.rate < 1.5 * rate


@pytest.mark.parametrize(
    ("name", "features", "forgotten_before"),
    [("unpack", FEATURES_1_1_0, None), ("tracks", FEATURES, 2)],
)
def test_a_recorded_link_is_understood(name, features, forgotten_before):
    recorded = json.loads((Path(__file__).parents[1] / f"wire-1-{name}.json").read_text())
    pair = Pair(features=features)
    for number, (packets, sent) in enumerate(
        zip(recorded["streams"], recorded["sent"], strict=True)
    ):
        if number == forgotten_before:
            assert not pair.far.faults.repairs
            pair.far.evict_all()
        conversation = pair.by_id[3 + 2 * number] = Conversation(b64decode(sent), b"")
        for packet in packets:
            pair.far.inbox.append(b64decode(packet))
            pair.far.deliver()
            pair.far.flush()
        assert (conversation.up.read, conversation.up.ended) == (len(conversation.up.data), FIN)
    assert pair.far.received.unpacking > 10 * KIB
    assert list(pair.far.faults.repairs) == ["missing"] * bool(forgotten_before)


def test_thirty_downloads_at_once_are_all_followed():
    pair, texts = unpacking(), [prose(150 * KIB, seed) for seed in range(30)]
    pair.transfer(in_http2_frames(*map(deflated, texts)))
    new = in_http2_frames(*(deflated(revised(it)) for it in texts), seed=1)
    assert pair.transfer(new) < len(new) / 20 and not pair.far.faults.repairs


def test_a_download_is_followed_after_a_long_stretch_of_other_bodies():
    pair, other = unpacking(), random.Random(1).randbytes(3 * MIB)
    later = [in_http2_frames(deflated(it))[9:] for it in (OLD, NEW)]
    pair.transfer(in_http2_frames(other) + later[0])
    assert pair.transfer(in_http2_frames(other) + later[1]) < len(later[1]) / 20


@pytest.mark.parametrize("most_blocks", [1024, 0])
def test_http2_is_still_followed_after_a_frame_that_there_was_no_time_for(monkeypatch, most_blocks):
    monkeypatch.setattr(unpacker, "MOST_BEHIND", most_blocks)
    pair, later = unpacking(), prose(2 * MIB, 5)
    pair.transfer(in_http2_frames(deflated(OLD), deflated(later)))
    new = in_http2_frames(deflated(NEW)) + in_http2_frames(deflated(revised(later)))[9:]
    before, end = pair.near.sent, pair.open(new).ends[0]
    for has_time in (True, False):
        with monkeypatch.context() as patched:
            patched.setattr(UnpackPolicy, "may_inflate", has_time)
            end.write(40_000)
            pair.near.work()
    pair.finish()
    # With no room for a backlog, the first download is lost, and only that.
    assert pair.near.sent - before < (100 * KIB if most_blocks else len(deflated(NEW)))


def test_an_older_peer_has_one_download_at_a_time_unpacked():
    pair = unpacking(features=FEATURES_1_1_0)
    for bodies, most in (([OLD], 1.01), ([NEW], 0.02), ([revised(NEW), OLD[::-1]], 1.01)):
        data = in_http2_frames(*map(deflated, bodies))
        assert pair.transfer(data) < most * len(data)
    assert not pair.far.faults.repairs


def test_a_gap_that_once_crossed_alone_is_found_beside_deflate_data():
    pair, directory = unpacking(), random.Random(2).randbytes(200 * KIB)
    edited = b"".join(directory[at : at + 9000] + b"!" for at in range(0, len(directory), 9000))
    pair.transfer(deflated(OLD))
    pair.transfer(directory)
    assert pair.transfer(deflated(NEW) + edited) < 10 * KIB


def test_a_frame_is_counted_once_if_the_link_proves_fast_before_it_is_acknowledged(monkeypatch):
    def speed_up(link, size, sent_at):
        link.note_full(1e9)

    pair, data = Pair(unpack=AUTO), deflated(OLD)
    monkeypatch.setattr(type(pair.near.unpack), "may_inflate", False)
    monkeypatch.setattr(type(pair.near.unpack.link), "note_body", speed_up)
    pair.transfer(data)
    assert 0.9 * len(data) < pair.near.unpack.counts.total() <= len(data)
