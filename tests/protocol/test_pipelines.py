"""What a frame waits for, and what it does not."""

import gc
import random

import pytest

from sendonce.protocol.codec.deflate.policy import ALWAYS
from sendonce.protocol.codec.encoder import Matched
from sendonce.protocol.codec.incoming import IncomingFrame
from sendonce.protocol.codec.kernel import pack_op
from sendonce.protocol.job_group import INFLATING
from sendonce.protocol.send.outgoing import HeldFrame
from sendonce.protocol.send.pending import PendingBytes
from sendonce.protocol.wire.limits import KIB, MIB
from tests.packed import chunked, deflated, prose, revised

from . import forge
from .harness import Pair

TEXTS = [prose(300 * KIB, seed) for seed in range(6)]


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def without_stores(**options):
    pair = Pair(unpack=ALWAYS, **options)
    for site in pair.sites:
        site.blocks.layered = False
    return pair


def run_until_all_work_is_heavy(site):
    """Finishes the light tasks, and leaves the workers on deflate data."""
    for end in site.ends.values():
        while end.write():
            pass
    site.advance()
    while light := [it for it in site.tasks if it.cost < INFLATING * 32 * KIB]:
        site.finish_task(light[0])


def test_a_small_request_waits_for_no_deflate_data():
    pair = without_stores()
    for text in TEXTS:
        pair.transfer(deflated(text))
    for text in TEXTS:
        pair.open(deflated(revised(text)))
    run_until_all_work_is_heavy(pair.near)
    busy = list(pair.near.tasks)
    request = pair.open(noise(4 * KIB))
    request.ends[0].write()
    pair.near.advance()
    while pair.near.send():
        pair.far.deliver()
    assert request.up.read == 4 * KIB
    assert pair.near.tasks == busy and len(busy) == pair.workers
    pair.finish()


def test_one_stream_s_deflate_data_keeps_several_workers_busy_at_both_sites():
    def most_at_once(site):
        most = 0
        site.advance()
        while site.tasks:
            most = max(most, sum(it.cost > 50e6 for it in site.tasks))
            site.finish_task(min(site.tasks, key=lambda it: it.cost))
        return most

    pair, text = without_stores(workers=3), prose(6 * MIB)
    pair.transfer(deflated(text))
    end = pair.open(deflated(revised(text))).ends[0]
    while end.write():
        pass
    assert most_at_once(pair.near) == 3
    pair.near.flush()
    while pair.far.receive(decode=False):
        pass
    assert most_at_once(pair.far) == 3
    pair.finish()


def test_a_body_that_overtakes_the_one_with_its_blocks_waits_for_them():
    pair, data = without_stores(), noise(MIB)
    pair.transfer(noise(4 * MIB, 1))  # So that frames are large.
    pair.open(data)
    pair.open(data)
    pair.near.flush()
    while pair.far.receive(decode=False):
        pair.far.advance()
    while pair.far.tasks:
        pair.far.finish_task(pair.far.tasks[-1])
    pair.finish()
    assert not pair.far.faults.repairs and pair.far.received.reference > 0.9 * len(data)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("other_form", [deflated, lambda it: chunked(deflated(it, 5))])
def test_streams_with_the_same_new_version_all_save_in_whatever_order_work_ends(seed, other_form):
    pair, text, chance = Pair(unpack=ALWAYS, workers=4), prose(2 * MIB), random.Random(seed)
    pair.transfer(deflated(text))
    before, new = pair.near.sent, revised(text)
    flows = [pair.open(pack(new)).up for pack in (deflated, other_form, deflated)]
    while pair.near.ends:
        pair.now += 0.001
        for site in pair.sites:
            for end in list(site.ends.values()):
                end.write(chance.choice([100 * KIB, MIB]))
                end.read()
            site.advance()
            if site.tasks:
                site.finish_task(chance.choice(site.tasks))
            site.send()
            site.receive(decode=False)
    pair.finish()
    assert pair.near.sent - before < len(flows[0].data) / 10 and not pair.far.faults.repairs


def test_frames_are_freed_with_no_help_from_the_collector():
    pair, kinds = Pair(unpack=ALWAYS), (PendingBytes, Matched, HeldFrame, IncomingFrame)
    pair.far.claim_older_blocks()
    gc.collect()
    gc.disable()
    try:
        for data in (deflated(TEXTS[0]), deflated(revised(TEXTS[0])), noise(MIB)):
            pair.transfer(data)
        pair.far.evict_all()
        pair.transfer(noise(MIB))
        end = pair.open(deflated(TEXTS[1])).ends[0]
        run_until_all_work_is_heavy(pair.near)
        end.abort()
        pair.finish()
        assert not [it for it in gc.get_objects() if isinstance(it, kinds)]
    finally:
        gc.enable()


@pytest.mark.parametrize(("ops", "is_brief"), [(1, True), (2700, False)])
def test_a_frame_of_very_many_ops_is_never_rebuilt_on_the_event_loop(ops, is_brief):
    pair = without_stores()
    pair.open(b"never written")
    pair.near.send()
    pair.far.receive()
    pair.far.inbox += forge.frame([(pack_op(0, 1, 0) * ops, [5])] * 16)
    pair.far.receive(decode=False)
    pair.far.advance()
    assert [task.is_brief for task in pair.far.tasks] == [is_brief]
