"""Misses, mismatches and cut links."""

import random

import pytest

from sendonce.protocol.codec.block import Block, name_of
from sendonce.protocol.wire.frame import ANSWER, CLOSES, FIN, literal_step
from sendonce.protocol.wire.limits import KIB, MAX_BLOCK, MAX_REPAIRS, MIB
from sendonce.protocol.wire.messages import Repair, pack, unpack
from sendonce.protocol.wire.request import Request
from tests.protocol.forge import body, copy_op, whole
from tests.protocol.harness import Pair, narrow_names


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def test_a_thousand_misses_cost_one_round_trip_and_mend_the_cache():
    pair, data = Pair(), noise(36 * MIB)
    pair.transfer(data)
    pair.open(data)
    healthy = pair.finish()
    assert len(pair.far.block_names()) >= 1000
    pair.far.evict_all()
    pair.open(data)
    assert pair.finish() <= healthy + 1
    assert pair.transfer(data) < len(data) / 1000


def test_a_block_that_is_missed_many_times_is_asked_for_once():
    pair, data = Pair(), bytes(16 * MIB)
    uncompressed = Request("target", 80, compress=False)
    pair.transfer(noise(4 * MIB))  # So that frames are full, and no block spans two.
    pair.transfer(data, uncompressed)
    pair.far.evict_all()
    assert MAX_BLOCK < pair.transfer(data, uncompressed) < 2 * MAX_BLOCK


@pytest.mark.parametrize(("before", "most"), [(0, 1.05), (8 * MIB, 1.01)], ids=["new link", "fast"])
def test_a_reference_does_not_outrun_its_block_on_another_stream(before, most):
    pair, data = Pair(), noise(3 * MIB)
    earlier = pair.transfer(noise(before, 1))
    for _ in range(3):
        pair.open(data)
    pair.finish()
    assert not pair.far.faults.repairs
    assert pair.near.sent - earlier < len(data) * most


def test_a_stream_that_waits_for_an_aborted_one_is_repaired():
    pair, data = Pair(), noise(MIB)
    first, second = pair.open(data), pair.open(data)
    pair.near.prepare()
    first.ends[0].abort()
    pair.finish()
    assert second.up.ended == FIN
    assert pair.far.faults.repairs["missing"]


def test_longer_blocks_under_the_same_names_are_a_mismatch_and_not_an_offence():
    pair, data = Pair(), noise(MIB)
    with narrow_names(8):
        pair.transfer(data)
        for number in range(2000):
            other = number.to_bytes(4) * (MAX_BLOCK // 4)
            pair.far.put_block(name_of(other), other)
        pair.transfer(data)
    assert pair.far.faults.repairs["mismatch"]


def test_evictions_between_answers_cannot_take_a_frame_past_the_limit_on_repairs():
    pair = Pair()
    pair.open()
    far = pair.far
    pair.near.send()
    far.deliver()
    lost, *others = (Block(name_of(data), data) for data in (noise(KIB, n) for n in range(9)))
    for block in others:
        far.put_block(block.name, block.data)
    steps = [lost.name, *[(copy_op(9), [lost.name, block.name]) for block in others]]
    far.inbox.append(pack([whole(body(steps, flags=CLOSES))]))
    requests = []
    while far.deliver():
        requests += [it for it in unpack(far.send()) if isinstance(it, Repair)]
        asked = requests[-1].segments
        if len(steps) - 1 in asked:
            break
        far.evict(others[asked[-1]].name)
        answer = [literal_step(1) if place in asked else None for place in range(len(steps))]
        far.inbox.append(pack([whole(body(answer, b"x" * len(asked), ANSWER))]))
    # One more must be left for a mismatch.
    assert 1 < len(requests) < MAX_REPAIRS


def test_an_uncached_frame_can_be_asked_for_again():
    pair = Pair()
    conversation = pair.open(noise(200 * KIB), request=Request("target", 80, dedup=False))
    pair.near.flush()
    packet = bytearray(pair.far.inbox.popleft())
    packet[1000] ^= 1
    pair.far.inbox.appendleft(bytes(packet))
    pair.finish()
    assert conversation.up.ended == FIN
    assert pair.far.faults.repairs == {"mismatch": 1}


def test_an_answer_needs_no_memory_of_its_own_when_the_pool_is_full():
    pair, data = Pair(), noise(300 * KIB).hex().encode()
    first = pair.transfer(data)
    pair.far.evict_all()
    pair.open(data)
    pair.near.flush()
    pool, before = pair.near.budget.sending, pair.near.sent
    pool.size = pool.used
    pair.finish()
    assert first < 0.6 * len(data) < pair.near.sent - before < 1.01 * len(data)


def test_both_sites_count_a_new_block_as_a_miss_and_a_repeated_one_as_a_hit():
    pair = Pair()
    for _ in range(2):
        pair.transfer(noise(MIB))
    for site in pair.sites:
        stats = site.cache.stats
        # Each use is a hit, and a block that lies across frames has several.
        assert len(site.block_names()) == stats.misses <= stats.hits
