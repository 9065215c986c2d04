"""The arena, and the stages of a frame that work on it: in C, in Python, and on many threads."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from sendonce.protocol.codec import kernel
from sendonce.protocol.codec.kernel import _native
from sendonce.protocol.wire.limits import KIB, MIB
from tests import reference_kernel

from .kernel_script import Script


@pytest.mark.parametrize("seed", range(30))
def test_the_kernel_does_what_the_reference_does(seed):
    choices = random.Random(seed).randbytes(500)
    ours, theirs = (Script(it, choices, 100 * KIB).play() for it in (_native, reference_kernel))
    for number, (said, specified) in enumerate(zip(ours, theirs, strict=True)):
        assert said == specified, f"call {number}"


def share_an_arena(seed, threads=4):
    """Each thread's blocks push the others' out, while they are being compared and copied."""
    chance = random.Random(seed)
    scripts = [Script(kernel, chance.randbytes(1500)) for _ in range(threads)]
    sender, receiver = ((kernel.new_arena(MIB), 7, 0.0, 0.0, 9, True) for _ in range(2))
    for script in scripts:
        script.sender, script.receiver = sender, receiver
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(Script.play, scripts))
    return kernel.arena_counts(receiver[0])


def test_frames_come_out_right_while_other_threads_evict_their_blocks():
    # What a script does depends on how the threads interleave, so rounds go on until it is enough.
    hits = evictions = 0
    for seed in range(1, 50):
        _, more_hits, _, more_evictions = share_an_arena(seed)
        hits, evictions = hits + more_hits, evictions + more_evictions
        if hits > 100 and evictions > 100:
            return
    pytest.fail(f"the scripts made only {hits} hits and {evictions} evictions")
