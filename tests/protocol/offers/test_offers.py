"""Only the receiver has the old data: what offers save, and what they cost when they don't."""

import json
import random
from base64 import b64decode
from pathlib import Path

import pytest

from sendonce.protocol.budget import OFFERS_COST
from sendonce.protocol.codec import kernel
from sendonce.protocol.codec.block import name_of
from sendonce.protocol.codec.chunker import split
from sendonce.protocol.codec.deflate.policy import ALWAYS
from sendonce.protocol.errors import ProtocolError
from sendonce.protocol.offers.sender import MOST_FRUITLESS
from sendonce.protocol.wire.frame import FIN
from sendonce.protocol.wire.hello import CREDIT, LONG_SYNC
from sendonce.protocol.wire.limits import KIB, MAX_OFFERS, MIB
from sendonce.protocol.wire.messages import Offer, Signatures, Stock, pack, unpack
from tests.packed import FORMS, prose, revised
from tests.protocol.application import Conversation
from tests.protocol.harness import Pair, paused_writer
from tests.protocol.record_signatures import NEW as RECORDED_NEW
from tests.protocol.record_signatures import OLD as RECORDED_OLD
from tests.protocol.record_signatures import one_sided
from tests.protocol.timed import TimedLink


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def edited(data, every=100_000):
    return b"edit".join(data[at : at + every] for at in range(0, len(data), every))


OLD = noise(6 * MIB)
NEW = edited(OLD)


def cost(pair, up=b"", down=b""):
    """Both ways."""
    before = pair.near.sent + pair.far.sent
    pair.open(up, down)
    pair.finish()
    return pair.near.sent + pair.far.sent - before


def seconds_for(pair, data, rate=10 * MIB, round_trip=0.2):
    link, flow = TimedLink(pair, rate, round_trip), pair.open(data).up
    seconds = link.run(until=lambda: flow.ended)
    link.stop()
    pair.finish()
    return seconds


def test_edits_cost_a_piece_each_and_then_both_sites_have_the_blocks():
    pair = one_sided(OLD)
    assert cost(pair, NEW) < len(NEW) / 70
    asked = pair.near.signatures.sent
    assert cost(pair, edited(NEW, 90_000)) < len(NEW) / 500
    assert pair.near.signatures.sent < 1.1 * asked and not pair.far.faults.repairs


def test_blocks_that_the_receiver_has_whole_cost_little_more_than_their_names():
    assert cost(one_sided(OLD), OLD) < len(OLD) / 450


def test_it_works_for_the_site_that_did_not_dial():
    pair = Pair()
    pair.transfer(OLD)
    pair.far.evict_all()
    pair.near.claim_older_blocks()
    assert cost(pair, down=NEW) < len(NEW) / 70


def test_small_files_are_found_in_a_new_order():
    files = [noise(6000 + seed, seed) for seed in range(3000)]
    pair = one_sided(b"".join(files))
    random.Random(0).shuffle(files)
    assert cost(pair, new := b"".join(files)) < len(new) / 2


@pytest.mark.parametrize("form", FORMS)
def test_it_works_on_the_plain_bytes_of_deflate_data(form):
    plain = prose(5 * MIB)
    old, new = FORMS[form](plain), FORMS[form](revised(plain))
    pair = one_sided(old, unpack=ALWAYS)
    assert cost(pair, new) < len(new) / 10
    assert not pair.far.faults.repairs


def test_blocks_of_an_earlier_uuid_are_used_and_only_shared_ones_are_taken_for_shared():
    pair = one_sided(OLD)
    pair.far.meet_new_uuid()
    assert cost(pair, NEW) < len(NEW) / 70
    assert cost(pair, down=edited(NEW, 70_000)) < len(NEW) / 300
    assert not (pair.far.faults.repairs or pair.near.faults.repairs)


def test_the_savings_are_counted_less_the_signatures():
    pair = one_sided(OLD)
    before = pair.far.received.reference + pair.far.received.delta
    spent = cost(pair, NEW)
    saved = pair.far.received.reference + pair.far.received.delta - before
    assert pair.far.signatures.sent == pair.near.signatures.received > spent / 5
    assert abs(len(NEW) - saved - spent) < 2 * KIB


def test_a_block_with_the_right_name_and_other_bytes_is_mended():
    pair = one_sided(OLD)
    block = split(OLD[:MIB])[0][3]
    pair.far.put_block(block.name, noise(len(block.data), 1))
    assert cost(pair, OLD) < 1.1 * MIB
    assert pair.far.faults.repairs


def test_a_false_match_of_signatures_is_mended(monkeypatch):
    pair, sign = one_sided(OLD), kernel.sign
    block = split(OLD[:MIB])[0][3].data
    new = OLD.replace(block[2000:2100], b"x" * 100)
    lie = block.replace(block[2000:2100], b"x" * 100)
    monkeypatch.setattr(kernel, "sign", lambda it: sign(lie if it == block else it))
    assert cost(pair, new) < 1.1 * MIB
    assert pair.far.faults.repairs == {"mismatch": 1}
    assert pair.far.blocks.peek(name_of(lie)).data == lie


@pytest.mark.parametrize("features", [None, (CREDIT, LONG_SYNC)], ids=["silent", "older peer"])
def test_nothing_is_offered_unless_the_peer_has_said_that_it_has_more(features):
    pair = Pair(features=features) if features else Pair()
    if features:
        pair.far.claim_older_blocks()
        pair.near.sending.offers.note_own_cache(MIB)
    cost(pair, NEW)
    assert not pair.near.signatures.sent


@pytest.mark.parametrize(("theirs", "asks"), [(MIB, False), (64 * MIB, True), (0, True)])
def test_a_site_that_has_evicted_asks_a_peer_with_a_larger_cache(theirs, asks):
    pair = Pair()
    pair.far.session.tell_stock(Stock(False, theirs))
    pair.settle()
    assert not pair.near.sending.offers.peer_has_more
    pair.near.sending.offers.note_own_cache(MIB)
    assert pair.near.sending.offers.peer_has_more == asks


def test_an_interactive_stream_never_waits():
    pair = one_sided(OLD)
    stream = pair.open(OLD[:MIB], noise(MIB, 1))
    for turn in range(1, 12):
        for site, flow in zip(pair.sites, stream.flows, strict=True):
            (end := stream.ends[pair.sites.index(site)]).write(40 * KIB)
            with paused_writer(end):
                site.flush()
                site.peer.deliver()
            assert flow.read == turn * 40 * KIB
    assert not pair.near.signatures.sent


@pytest.mark.parametrize(("size", "most_waits"), [(2 * KIB, 0), (70 * KIB, 1)])
def test_a_stream_that_writes_now_and_then_hardly_ever_waits(size, most_waits):
    pair, waits = one_sided(OLD), 0
    end = (stream := pair.open(noise(4 * MIB, 1))).ends[0]
    for turn in range(1, 50):
        end.write(size)
        with paused_writer(end):
            pair.near.flush()
            pair.far.deliver()
            waits += stream.up.read < turn * size
            pair.settle()
    assert waits == most_waits


def test_short_streams_find_old_data_again_after_letdowns():
    files = [noise(200 * KIB, seed) for seed in range(20)]
    pair = one_sided(b"".join(files))
    for seed in range(MOST_FRUITLESS):
        cost(pair, noise(70 * KIB, 100 + seed))
    assert sum(cost(pair, edited(file)) for file in files) < 600 * KIB


def test_a_start_that_both_sites_have_is_no_letdown():
    pair = one_sided(OLD)
    cost(pair, shared := noise(3 * MIB, 1))
    assert cost(pair, shared + NEW) < len(NEW) / 50


def test_news_during_the_hellos_is_not_lost():
    (pair := Pair()).cut()
    syncs = pair.syncs()
    pair.far.claim_older_blocks()
    pair.attach(syncs)
    pair.settle()
    assert pair.near.sending.offers.peer_has_more


def test_a_peer_that_answers_slowly_holds_no_stream_for_long():
    pair = one_sided(OLD)
    flows = [pair.open(noise(70 * KIB, seed + 1)).up for seed in range(2 * MAX_OFFERS)]
    pair.far.answers_nothing = True
    for _ in range(13):
        for search in pair.far.tasks[:1]:
            pair.far.finish_task(search)
        pair.tick(1)
        pair.settle()
    assert all(flow.ended for flow in flows)


def test_offers_are_pipelined():
    old = noise(40 * MIB)
    assert seconds_for(one_sided(old), edited(old)) < 12 * 0.2


@pytest.mark.parametrize("data", [noise(8 * MIB, 9), prose(8 * MIB), prose(300 * KIB)], ids=len)
def test_asking_in_vain_costs_a_hundredth_and_one_round_trip(data):
    asking, silent = one_sided(OLD), one_sided(OLD)
    silent.far.session.tell_stock(Stock(False, 0))
    silent.settle()
    before = [it.near.sent + it.far.sent for it in (asking, silent)]
    assert seconds_for(asking, data) < seconds_for(silent, data) + 0.2 + 0.05
    after = [it.near.sent + it.far.sent for it in (asking, silent)]
    assert after[1] - before[1] < after[0] - before[0] < 1.01 * (after[1] - before[1])


def test_after_a_few_letdowns_no_stream_waits_until_a_probe_finds_something():
    pair = one_sided(old := noise(16 * MIB))
    for seed in range(1, 1 + MOST_FRUITLESS):
        assert pair.near.sending.offers.is_worth_waiting
        cost(pair, noise(200 * KIB, seed))
    assert not pair.near.sending.offers.is_worth_waiting
    before = pair.near.sent
    seconds_for(pair, edited(old), rate=MIB, round_trip=0.05)
    assert pair.near.sent - before < len(old) / 3


def test_old_data_behind_new_data_is_found():
    pair = one_sided(old := noise(16 * MIB))
    before = pair.near.sent
    seconds_for(pair, noise(4 * MIB, 1) + edited(old), rate=4 * MIB, round_trip=0.05)
    assert pair.near.sent - before < 12 * MIB


def test_a_peer_that_does_not_answer_delays_a_stream_only_briefly():
    pair = one_sided(OLD)
    pair.far.receiving.signer.on_offer = lambda offer: None
    assert seconds_for(pair, NEW, round_trip=0.02) < 5


@pytest.mark.parametrize("answered", [False, True])
def test_a_link_that_is_cut_between_an_offer_and_its_answer_resumes(answered):
    pair = one_sided(OLD)
    before, flow = pair.near.sent, pair.open(NEW).up
    pair.near.flush()
    if answered:
        pair.far.deliver()
        pair.far.flush()
    assert pair.near.signatures.sent and not flow.read
    pair.reconnect()
    pair.finish()
    assert pair.near.sent - before < len(NEW) / 70


def test_many_streams_share_the_offers_of_a_link():
    files = [noise(200 * KIB, seed) for seed in range(2 * MAX_OFFERS)]
    pair = one_sided(b"".join(files))
    before = pair.near.sent
    for file in files:
        pair.open(edited(file))
    pair.finish()
    assert pair.near.sent - before < sum(map(len, files)) / 10


def test_the_memory_for_offers_is_set_aside_only_while_there_are_some():
    pair = one_sided(OLD)
    sizes = [site.budget.sending.size for site in pair.sites]
    cost(pair, NEW)
    for site, size in zip(pair.sites, sizes, strict=True):
        assert site.budget.sending.size == size - OFFERS_COST * 7 // 16
    for seconds in (1, 11):
        pair.tick(seconds)
    assert [site.budget.sending.size for site in pair.sites] == sizes
    pair.near.evict_all()
    assert cost(pair, edited(NEW, 90_000)) < len(NEW) / 50


@pytest.mark.parametrize("budgets", [(8 * MIB, 256 * MIB), (256 * MIB, 8 * MIB)])
def test_a_site_with_no_room_for_offers_goes_without(budgets):
    assert len(NEW) < cost(one_sided(OLD, budgets=budgets), NEW) < 1.01 * len(NEW)


@pytest.mark.parametrize(
    ("messages", "reason"),
    [
        ([Offer(1, bytes(8), b"\2", bytes(8), 1, True)], "do not fit"),
        ([Offer(1, bytes(7), b"\0", b"", 1, True)], "do not fit"),
        ([Offer(it, b"", b"", b"", 1, False) for it in range(MAX_OFFERS + 1)], "unanswered"),
        ([Signatures(99, b"", b"", [], b"")], "answer no offer"),
        ([Signatures(1, b"", bytes(8), [512], bytes(4))], "do not fit"),
        ([Signatures(1, b"", b"", [512], bytes(5))], "do not fit"),
        ([Signatures(1, b"", bytes(9), [], b"")], "in the middle"),
    ],
)
def test_a_peer_that_breaks_the_rules_is_told_which(messages, reason):
    pair = one_sided(OLD[:MIB])
    pair.open(NEW)
    pair.near.flush()
    pair.near.inbox.append(pack(messages))
    with pytest.raises(ProtocolError, match=reason):
        pair.near.receive()


def test_a_recorded_link_is_understood_and_its_blocks_are_signed_alike():
    recorded = json.loads((Path(__file__).parents[1] / "wire-1-signatures.json").read_text())
    pair, answers = one_sided(RECORDED_OLD), {"recorded": [], "ours": []}
    flow = pair.by_id[5] = Conversation(RECORDED_NEW, b"")
    for site, packet in recorded["exchange"]:
        if site == "near":
            pair.far.inbox.append(b64decode(packet))
            pair.far.deliver()
            pair.far.flush()
        else:
            answers["recorded"] += unpack(b64decode(packet))
    answers["ours"] = [message for packet in pair.near.inbox for message in unpack(packet)]
    theirs, ours = ([it for it in some if isinstance(it, Signatures)] for some in answers.values())
    assert ours == theirs and any(it.signatures and it.held for it in ours)
    assert (flow.up.read, flow.up.ended) == (len(RECORDED_NEW), FIN)
