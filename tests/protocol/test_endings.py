"""What each application sees when the other one, or the link, ends or fails."""

import pytest

from sendonce.protocol.states import (
    LONG_PATIENCE,
    PATIENCE,
    TRAITS,
    TRANSITIONS,
    Event,
    State,
    Step,
)
from sendonce.protocol.stream import Failure
from sendonce.protocol.wire.frame import CUT, FIN, RST
from sendonce.protocol.wire.limits import KIB, MIB
from sendonce.protocol.wire.messages import Opened, Reset, unpack
from sendonce.protocol.wire.request import Cause, Request
from sendonce.proxy.transport.connection import BrokenTlsError
from tests.protocol.harness import RAW, Pair
from tests.protocol.timed import TimedLink

# In the reader's socket; also at the reader's site; also in the writer's socket.
any_size = pytest.mark.parametrize("size", [10 * KIB, 400 * KIB, 8 * MIB])
either_side = pytest.mark.parametrize("half_closed", [False, True], ids=["open", "half-closed"])


def paused_download(size, ending=FIN, half_closed=False):
    pair = Pair(budgets=(4 * MIB, 4 * MIB))
    conversation = pair.open(b"request", bytes(size), request=RAW)
    conversation.up.ending = FIN if half_closed else 0
    conversation.down.ending, conversation.down.stalled = ending, True
    wait(pair, 0)
    return pair, conversation


def wait(pair, seconds):
    """In two ticks: one notices what has happened, and the next counts the time since."""
    for step in (0, 0, 0, seconds):
        pair.tick(step)
        for _ in range(8):
            pair.round_trip()


def read_the_rest(pair, flow):
    flow.stalled = False
    pair.settle()
    wait(pair, 0)
    pair.finish()
    return flow.read, flow.ended


def test_every_state_can_be_reached_and_left():
    reached, frontier = set(), [State.OPEN]
    while frontier:
        reached.add(state := frontier.pop())
        frontier += {step.state for step in TRANSITIONS[state].values()} - reached
    assert reached == set(State) == set(TRAITS)
    for state, steps in TRANSITIONS.items():
        assert TRAITS[state].over == (not steps)
        assert TRAITS[state].over or TRAITS[steps[Event.GIVE_UP].state].over


def test_a_state_hears_of_all_that_its_own_reads_and_writes_can_find():
    reading = {Event.READ_END, Event.READ_CUT, Event.READ_FAILED, Event.READ_BROKEN}
    for state, traits in TRAITS.items():
        steps = TRANSITIONS[state]
        assert (reading & steps.keys()) == (reading if traits.reads else set())
        assert not traits.writes or {Event.WRITE_REFUSED, Event.WRITE_FAILED} <= steps.keys()
        assert traits.has_peer == (Event.PEER_FAILED_WHOLE in steps)
        for event, step in steps.items():
            assert bool(step.ending) == (event in reading - {Event.READ_BROKEN})
            assert step.ending != FIN or event is Event.READ_END


@pytest.mark.parametrize("start", [State.OPEN, State.GOT_END])
@pytest.mark.parametrize(
    ("events", "ending", "patience"),
    [
        ("READ_CUT", CUT, LONG_PATIENCE),
        ("READ_FAILED", RST, PATIENCE),
        ("WRITE_REFUSED", 0, LONG_PATIENCE),
        ("WRITE_REFUSED READ_END", FIN, LONG_PATIENCE),
        ("WRITE_REFUSED READ_CUT", CUT, LONG_PATIENCE),
        ("WRITE_REFUSED READ_FAILED", RST, PATIENCE),
        ("WRITE_FAILED", 0, PATIENCE),
        ("WRITE_FAILED READ_END", RST, PATIENCE),
        ("WRITE_FAILED READ_CUT", RST, PATIENCE),
        ("WRITE_FAILED READ_FAILED", RST, PATIENCE),
        ("PEER_FAILED", 0, PATIENCE),
        ("PEER_FAILED_WHOLE", 0, LONG_PATIENCE),
    ],
)
def test_only_bytes_that_may_be_whole_are_waited_for_long(start, events, ending, patience):
    step = Step(start)
    for event in events.split():
        step = TRANSITIONS[step.state][Event[event]]
    traits = TRAITS[step.state]
    assert (step.ending, traits.patience, traits.clean) == (ending, patience, False)
    assert traits.writes == (not traits.has_peer) == events.startswith("PEER")


def test_a_connection_that_fails_after_its_end_has_sent_all_that_it_meant_to():
    for event in (Event.WRITE_REFUSED, Event.WRITE_FAILED):
        assert TRANSITIONS[State.SENT_END][event] == Step(State.LEAVING_WHOLE)


def test_only_a_stream_that_both_sides_have_ended_closes_cleanly():
    for state, steps in TRANSITIONS.items():
        assert TRAITS[state].clean == (state in (State.FINISHING, State.CLOSED))
        for step in steps.values():
            assert (step.state is State.CLOSED) == (state is State.FINISHING)
        assert TRAITS[state].clean or not TRAITS[state].has_peer or Event.PEER_FAILED in steps


def test_a_clean_stream_completes_at_both_sites():
    pair = Pair()
    conversation = pair.open(b"question", b"answer")
    pair.finish()
    assert [(it.stream.state, it.stream.failure) for it in conversation.ends] == [
        (State.CLOSED, None)
    ] * 2


@any_size
@either_side
def test_a_reader_may_pause_for_ever_while_nothing_has_failed(size, half_closed):
    pair, conversation = paused_download(size, half_closed=half_closed)
    wait(pair, 2 * LONG_PATIENCE)
    conversation.up.ending = FIN
    assert read_the_rest(pair, conversation.down) == (size, FIN)


@any_size
def test_a_complete_reply_waits_although_its_server_has_gone(size):
    pair, conversation = paused_download(size)
    conversation.ends[1].socket.fail()
    wait(pair, LONG_PATIENCE - 10)
    assert read_the_rest(pair, conversation.down) == (size, FIN)


@any_size
def test_a_late_byte_for_that_server_changes_nothing(size):
    pair, conversation = paused_download(size)
    conversation.ends[1].socket.fail()
    conversation.up.data += b"late"
    wait(pair, LONG_PATIENCE - 10)
    assert read_the_rest(pair, conversation.down) == (size, FIN)


@any_size
@either_side
def test_a_reply_that_is_cut_off_in_order_waits_too_and_is_passed_on_as_cut_off(size, half_closed):
    pair, conversation = paused_download(size, CUT, half_closed)
    wait(pair, LONG_PATIENCE - 10)
    assert read_the_rest(pair, conversation.down) == (size, RST)
    assert conversation.down.saw_cut


@any_size
@either_side
def test_broken_tls_delivers_what_came_before_and_tells_both_sites_why(size, half_closed):
    pair = Pair(budgets=(4 * MIB, 4 * MIB))
    conversation = pair.open(b"request", bytes(size), request=RAW)
    conversation.up.ending = FIN if half_closed else 0
    reply = conversation.down
    reply.ending, reply.read_error, reply.stalled = RST, BrokenTlsError("bad record"), True
    wait(pair, PATIENCE / 2)
    assert read_the_rest(pair, reply) == (size, RST)
    failures = [end.stream.failure for end in conversation.ends]
    assert failures == [Failure(Cause.TLS_FAILED, "bad record")] * 2


@any_size
@pytest.mark.parametrize("ending", [FIN, CUT])
def test_none_of_these_waits_for_ever(size, ending):
    pair, conversation = paused_download(size, ending)
    conversation.ends[1].socket.fail()
    for _ in range(2):
        wait(pair, LONG_PATIENCE + 1)
    assert conversation.down.ended == RST
    pair.finish()


@any_size
@either_side
def test_bytes_before_a_reset_reach_a_reader_that_pauses_briefly(size, half_closed):
    pair, conversation = paused_download(size, RST, half_closed)
    conversation.ends[1].socket.fail()
    wait(pair, PATIENCE / 2)
    assert read_the_rest(pair, conversation.down) == (size, RST)


@any_size
def test_a_reset_reaches_a_reader_that_stays_away(size):
    pair, conversation = paused_download(size, RST)
    conversation.ends[1].socket.fail()
    for _ in range(2):
        wait(pair, PATIENCE + 1)
    assert conversation.down.ended == RST
    pair.finish()


def test_a_slow_reader_gets_all_that_came_before_a_reset():
    pair, conversation = paused_download(3 * MIB, RST)
    conversation.ends[1].socket.fail()
    link = TimedLink(pair, 10 * MIB, 0.1, step=0.1)
    link.paces[conversation.down], conversation.down.stalled = 30 * KIB, False
    assert link.run(until=lambda: conversation.down.ended) > 5 * PATIENCE
    assert (conversation.down.read, conversation.down.ended) == (3 * MIB, RST)


@pytest.mark.parametrize("linked", [False, True], ids=["no link", "a stuck link"])
def test_time_spent_waiting_for_the_link_does_not_use_up_patience(linked):
    pair = Pair()
    conversation = pair.open(bytes(100 if linked else 0) * KIB, request=RAW)
    conversation.up.ending = RST
    if not linked:
        pair.near.flush()
        pair.cut()
    pair.near.prepare()
    for _ in range(3):
        pair.tick(PATIENCE + 1)
    assert not conversation.ends[0].pump.over
    pair.reconnect()
    assert read_the_rest(pair, conversation.up) == (len(conversation.up.data), RST)


def test_a_reset_that_a_write_has_taken_does_not_read_as_an_end():
    pair = Pair()
    conversation = pair.open(b"more", b"half of a reply")
    conversation.up.ending = conversation.down.ending = 0
    pair.near.flush()
    pair.far.receive()
    conversation.up.data += b"and more"
    conversation.ends[1].socket.fail()
    pair.near.flush()
    pair.far.deliver()
    assert conversation.ends[1].stream.state is State.SALVAGING
    assert read_the_rest(pair, conversation.down) == (15, RST)


@pytest.mark.parametrize(("ending", "seen"), [(FIN, FIN), (0, RST)], ids=["complete", "not"])
def test_what_has_arrived_outlives_its_session(ending, seen):
    pair, conversation = paused_download(400 * KIB, ending)
    conversation.aborted = True
    pair.cut()
    for site in pair.sites:
        site.session.close("the peer is gone")
        site.advance_ready()
    assert conversation.ends[0].stream.failure == Failure(Cause.LINK_LOST, "the peer is gone")
    wait(pair, LONG_PATIENCE - 10 if ending else PATIENCE / 2)
    assert read_the_rest(pair, conversation.down) == (400 * KIB, seen)
    assert pair.near.budget.receiving.reserved == 0


def test_a_reader_that_goes_away_frees_what_was_kept_for_it():
    pair, conversation = paused_download(400 * KIB, CUT)
    assert conversation.ends[0].stream.state is State.FLUSHING_WHOLE
    conversation.ends[0].socket.fail()
    wait(pair, 0)
    assert pair.near.budget.used == 0 and not pair.near.ends


@pytest.mark.parametrize("endings", [(FIN, FIN), (FIN, CUT), (CUT, CUT), (CUT, RST)])
@pytest.mark.parametrize("features", [("credit",), ()], ids=["credit", "no credit"])
def test_two_applications_that_both_go_away_do_not_wait_for_each_other(endings, features):
    pair = Pair(features=features)
    conversation = pair.open(bytes(400 * KIB), bytes(400 * KIB), request=RAW)
    for flow, ending in zip(conversation.flows, endings, strict=True):
        flow.ending, flow.stalled = ending, True
    pair.near.flush()
    pair.far.receive()
    for end in conversation.ends:
        end.socket.fail()
    wait(pair, 0)
    pair.finish()


def test_a_lost_last_acknowledgement_is_no_failure():
    pair = Pair()
    conversation = pair.open(b"question", b"answer")
    pair.round_trip()
    pair.near.flush()
    assert [it.stream.state for it in conversation.ends] == [State.CLOSED, State.FINISHING]
    pair.reconnect()
    pair.finish()
    assert conversation.ends[1].stream.failure is None


def test_a_draining_site_keeps_a_socket_until_its_bytes_have_left():
    pair = Pair()
    pair.near.draining = True
    conversation = pair.open(b"question", b"answer")
    conversation.down.stalled = True
    pair.settle()
    assert not conversation.ends[0].socket.let_go
    conversation.down.stalled = False
    wait(pair, 1)
    pair.finish()


def messages(site, kind):
    site.prepare()
    return [it for packet in iter(site.send, None) for it in unpack(packet) if isinstance(it, kind)]


def open_at_both_sites(request=RAW):
    pair = Pair()
    conversation = pair.open(b"question", request=request)
    conversation.up.ending = conversation.down.ending = 0
    conversation.aborted = True
    pair.near.flush()
    pair.far.deliver()
    return pair, *conversation.ends


@pytest.mark.parametrize("confirm", [True, False])
def test_reaching_the_target_is_confirmed_only_if_the_peer_asked(confirm):
    pair, _, _ = open_at_both_sites(Request("target", 80, confirm=confirm))
    assert len(messages(pair.far, Opened)) == confirm


def test_a_reset_carries_its_cause_and_is_not_echoed():
    pair, near, far = open_at_both_sites()
    far.pump.abort(Cause.OVERLOADED, "no room")
    assert messages(pair.far, Reset) == [Reset(far.stream.id, Cause.OVERLOADED, "no room")]
    pair.near.deliver()
    assert near.stream.failure == Failure(Cause.OVERLOADED, "no room")
    assert messages(pair.near, Reset) == []


def test_a_reset_in_place_of_the_last_acknowledgement_is_a_failure():
    pair = Pair()
    conversation = pair.open(b"question", b"answer")
    pair.round_trip()
    stream = conversation.ends[1].stream
    assert stream.state is State.FINISHING
    stream.on_peer_gone(Failure())
    assert stream.failure == Failure()


def test_a_stream_is_flushed_once_its_peer_is_gone_and_its_frames_are_read():
    empty, unread = (paused_download(size, 0)[1].ends[0].stream for size in (0, 2 * MIB))
    assert not empty.is_flushed
    for stream in (empty, unread):
        stream.on_peer_gone(Failure())
    assert empty.is_flushed and not unread.is_flushed


def test_a_reply_whose_end_came_but_not_all_of_it_fits_is_not_waited_for_long():
    pair = Pair()
    pool = pair.far.budget.receiving
    conversation = pair.open(bytes(500), request=RAW)
    pool.kept = pool.size
    pair.near.flush()
    pair.far.receive(decode=False)
    stream = conversation.ends[1].stream
    pair.far.driver.run()
    assert stream.receiver.queue.ending == FIN
    stream.on_peer_gone(Failure())
    assert stream.state is State.FLUSHING


def test_with_its_peer_gone_a_stream_loses_patience_although_there_is_no_link():
    pair, conversation = paused_download(400 * KIB, RST)
    pair.cut()
    for _ in range(3):
        pair.near.tick()
        pair.now += PATIENCE + 1
    assert conversation.down.ended == RST
