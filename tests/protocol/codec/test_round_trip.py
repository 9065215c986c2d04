"""Any data, in any reads, with any blocks lost or altered in either cache, arrives intact."""

import random

from hypothesis import given
from hypothesis import strategies as st

from sendonce.protocol.wire.limits import KIB, MAX_BLOCK, MAX_FRAME, MIN_BLOCK
from tests.protocol.harness import Pair, narrow_names

NOISE = random.Random(0).randbytes(600 * KIB)

pieces = st.one_of(
    st.binary(max_size=300),
    st.builds(
        lambda start, size: NOISE[start : start + size * KIB],
        st.sampled_from([0, 1, 70_000, 300_000]),
        st.integers(1, 300),
    ),
    st.builds(bytes.__mul__, st.binary(min_size=1, max_size=9), st.integers(0, 40_000)),
)
data = st.lists(pieces, max_size=5).map(b"".join)
sizes = st.integers(1, 200 * KIB) | st.sampled_from([1, 64, MIN_BLOCK, MAX_BLOCK, MAX_FRAME])
reads = st.lists(st.tuples(sizes, st.booleans()), max_size=12)
HARMS = {
    "lost": None,
    "flipped": lambda old: old[:-1] + bytes([old[-1] ^ 1]),
    "shortened": lambda old: old[: len(old) // 2 + 1],
    "replaced": lambda old: NOISE[-MAX_BLOCK:],
}
harms = st.lists(st.tuples(st.integers(0, 1), st.integers(0, 99), st.sampled_from(list(HARMS))))


def send(pair, payload, reads, site):
    conversation = pair.open(payload, site=site)
    for size, close_block in reads:
        conversation.ends[0].write(size)
        if close_block:
            conversation.ends[0].close_block()
        site.work()
        while site.send():
            site.peer.deliver()
    pair.finish()
    assert conversation.up.read == len(payload)


def harm(site, which, how):
    if names := site.block_names():
        name = names[which % len(names)]
        if HARMS[how]:
            site.put_block(name, HARMS[how](site.blocks.peek(name).data))
        else:
            site.evict(name)


@given(data, data, reads, reads, harms, st.sampled_from([64, 3]), st.booleans())
def test_data_survives_any_reads_and_any_damage(old, new, first, second, harms, bits, back):
    pair = Pair()
    with narrow_names(bits):
        send(pair, old, first, pair.near)
        for site, which, how in harms:
            harm(pair.sites[site], which, how)
        send(pair, old + new + old, second, pair.far if back else pair.near)


@given(st.lists(st.tuples(sizes, st.just(False)), max_size=12))
def test_both_sites_learn_the_same_blocks_however_the_reads_fell(reads):
    pair = Pair()
    send(pair, NOISE, reads, pair.near)
    near, far = (set(site.block_names()) for site in pair.sites)
    assert near == far
    assert pair.transfer(NOISE) < len(NOISE) / 500
    assert not pair.far.faults.repairs


def test_colliding_names_are_counted_and_every_byte_arrives():
    pair = Pair()
    with narrow_names(2):
        for _ in range(3):
            pair.transfer(NOISE)
    assert pair.near.faults.collisions and pair.far.faults.collisions
