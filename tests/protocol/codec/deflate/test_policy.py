"""Which way `auto` takes, from what it knows of the link and of its own work."""

import pytest

from sendonce.protocol.codec.deflate.policy import AUTO, BLIND_PAUSE, LEAST_RETRY, UnpackPolicy
from sendonce.protocol.link_speed import LinkSpeed
from sendonce.protocol.wire.limits import MIB


def timed(mbit, threads):
    policy = UnpackPolicy(AUTO, threads=threads, link=LinkSpeed(lambda: mbit * 1e6 / 8))
    for effort, nanoseconds in ((policy.inflating, 40), (policy.tokens, 40), (policy.exact, 300)):
        effort.note(nanoseconds / 10, 10**8)
    return policy


def way(policy):
    if policy.refusal or not policy.may_inflate:
        return "as it is"
    return "exact" if policy.may_use_exact(True) else "tokens" if policy.may_use_tokens else "plain"


@pytest.mark.parametrize(
    ("mbit", "threads", "expected"),
    [
        (20, 1, "exact"),
        (80, 1, "tokens"),
        (80, 4, "exact"),
        (190, 1, "plain"),
        (300, 4, "as it is"),
    ],
)
def test_it_takes_the_fewest_bytes_that_keep_up(mbit, threads, expected):
    assert way(timed(mbit, threads)) == expected


def test_tokens_are_cached_too_while_the_exact_model_only_just_keeps_up():
    assert not timed(20, 1).may_use_exact(is_needed_now=False)
    assert timed(10, 1).may_use_exact(is_needed_now=False)


def test_work_that_has_held_streams_up_stops_until_the_link_has_caught_up():
    policy = timed(20, 1)
    policy.note_frame(MIB, 2, holds_up=True)
    assert way(policy) == "as it is"
    policy.note_frame(3 * MIB, 0, holds_up=True)
    assert way(policy) == "exact"


def test_a_slow_timing_outlasts_streams_but_not_for_ever():
    policy = timed(20, 1)
    policy.exact.timed = 0
    policy.exact.note(0.1, 16_000)
    policy.note_frame(MIB, 0, holds_up=True)
    assert way(policy) == "tokens"
    policy.note_frame(int(LEAST_RETRY * policy.link.rate), 0, holds_up=True)
    assert way(policy) == "exact"


def test_a_link_that_has_never_been_full_is_held_up_only_for_a_moment():
    policy = UnpackPolicy(AUTO)
    policy.note_frame(MIB // 4, 1, holds_up=False)
    policy.note_frame(MIB // 4, 0.05, holds_up=True)
    assert policy.may_inflate
    policy.note_frame(MIB, 0.05, holds_up=True)
    assert not policy.may_inflate
    policy.link.clock += BLIND_PAUSE
    assert policy.may_inflate


def test_a_burst_is_not_taken_for_more_than_the_site_s_own_limit():
    link = LinkSpeed(lambda: 1e6)
    link.note_packet(MIB, waited=1)
    link.note_full(9e6)
    assert link.rate == 1e6
    link.note_full(3e5)
    assert link.rate == 3e5
