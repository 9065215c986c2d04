"""What deflate data costs when the receiver lacks plain bytes that the sender counts on."""

import random
import zlib

import pytest

from sendonce.protocol.codec.deflate.policy import ALWAYS
from sendonce.protocol.send.risk import TRUST
from sendonce.protocol.wire.hello import FEATURES
from sendonce.protocol.wire.limits import KIB, MIB
from tests.packed import deflated, interleaved, parts, prose, revised
from tests.protocol.harness import FEATURES_1_1_0, Pair

OLD = prose(4 * MIB, 2)
PACKERS = {
    "exact": lambda data: deflated(data, 1),
    "tokens": lambda data: deflated(data, 4, strategy=zlib.Z_FILTERED),
    "tracks": interleaved,
}


def edited(data, every, size):
    chance, new = random.Random(every), prose(len(data), 3)
    starts = range(0, len(data), every)
    return b"".join(
        new[at : at + (cut := chance.randrange(2 * size))] + data[at + cut : at + every]
        for at in starts
    )


@pytest.mark.parametrize("form", PACKERS)
def test_a_few_missing_blocks_cost_only_themselves(form):
    pair, new = Pair(unpack=ALWAYS), PACKERS[form](revised(OLD))
    pair.transfer(PACKERS[form](OLD))
    for name in pair.far.block_names()[::20]:
        pair.far.evict(name)
    before = pair.near.sent
    pair.open(new)
    assert pair.finish() < 8, "the frames were asked for one after another"
    assert pair.near.sent - before < len(new) / 5
    assert pair.far.faults.repairs["missing"] >= 2 and not pair.far.faults.repairs["mismatch"]
    assert pair.far.received.unpacking == pytest.approx(len(new) - pair.near.sent + before, 0.02)


def test_an_older_peer_gets_whole_frames():
    pair, new = Pair(unpack=ALWAYS, features=FEATURES_1_1_0), deflated(revised(OLD), 1)
    pair.transfer(deflated(OLD, 1))
    for name in pair.far.block_names()[::10]:
        pair.far.evict(name)
    assert 0.8 * len(new) < pair.transfer(new) < 1.02 * len(new)


@pytest.mark.parametrize("features", [FEATURES, FEATURES_1_1_0], ids=["today", "1.1.0"])
@pytest.mark.parametrize("form", ["exact", "tokens"])
def test_a_much_changed_file_costs_little_more_than_its_size_after_a_loss(form, features):
    pair, pack = Pair(unpack=ALWAYS, features=features), PACKERS[form]
    pair.transfer(pack(OLD))
    pair.far.evict_all()
    plain = edited(OLD, 8 * KIB, KIB)
    assert pair.transfer(new := pack(plain)) < len(new) * 17 / 16 + TRUST + 4 * KIB
    assert pair.transfer(new := pack(revised(plain))) < len(new) / 8


def test_small_files_that_cross_together_after_a_loss_share_one_trust():
    pair, olds = Pair(unpack=ALWAYS, features=FEATURES_1_1_0), parts(OLD, 256 * KIB)
    for old in olds:
        pair.transfer(deflated(old))
    pair.far.evict_all()
    before = pair.near.sent
    flows = [pair.open(deflated(edited(it, 8 * KIB, 2 * KIB))).up for it in olds]
    pair.finish()
    assert pair.far.faults.repairs
    assert pair.near.sent - before < 1.1 * sum(len(it.data) for it in flows)


def test_a_file_that_has_doubled_saves_its_old_part_from_the_first_frame():
    pair, fresh = Pair(unpack=ALWAYS), prose(300 * KIB, 4)
    pair.transfer(deflated(OLD[: 300 * KIB]))
    assert pair.transfer(new := deflated(fresh + OLD[: 300 * KIB])) < 0.6 * len(new)


def test_a_small_cache_at_the_receiver_alone_still_saves():
    pair, plain = Pair(caches=(64 * MIB, 4 * MIB), unpack=ALWAYS), OLD
    costs = [pair.transfer(deflated(plain := revised(plain), 1)) for _ in range(6)]
    assert max(costs[1:]) < 1.05 * costs[0] and costs[-1] < 0.8 * costs[0], costs
