"""A nightly cycle that is larger than the caches at both sites."""

from contextlib import ExitStack

import pytest

from tests.rig import Pair, noise
from tests.servers import Redis

from .caches import QUICK_RECOVERY, SMALL_MEMORY, wait_written
from .conversations import MIB

SIZE = 32 * MIB


@pytest.fixture(params=["memory", "disk", "redis"])
def pair(request, tmp_path):
    def cache(side):
        if request.param == "memory":
            return ["--cache-size", f"{SIZE // MIB}MiB"]
        if request.param == "disk":
            return ["--cache", f"file://{tmp_path}/{side}?size={SIZE}", *SMALL_MEMORY]
        return ["--cache", stack.enter_context(Redis("--maxmemory", str(SIZE))).url, *SMALL_MEMORY]

    with ExitStack() as stack:
        yield stack.enter_context(Pair(None, cache("far"), cache("near"), preamble=QUICK_RECOVERY))


def comes_to_save(pair, data, share, rounds):
    saved = []
    while len(saved) < rounds and max(saved, default=0) < share:
        saved.append(1 - pair.cost(data) / len(data))
        wait_written(*pair.sites)
    assert saved[-1] >= share, saved


def test_a_part_is_saved_status_says_what_is_needed_and_new_work_is_taken_up(pair):
    comes_to_save(pair, noise(2 * SIZE), share=0.25, rounds=10)
    for site in pair.sites:
        assert 2 * SIZE < site.metric("sendonce_cache_needed_bytes") < 4 * SIZE
        (hint,) = [hint for hint in site.status()["hints"] if hint["reason"] == "cache_small"]
        assert "It has 32.0 MiB, and needs about" in hint["text"]
    comes_to_save(pair, noise(SIZE // 2, "new work"), share=0.9, rounds=5)
