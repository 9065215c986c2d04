"""Starting TLS on a stream that is open: its two messages, over links that drop and break rules."""

import pytest

from sendonce.protocol.errors import ProtocolError
from sendonce.protocol.session import TlsWanted
from sendonce.protocol.wire.frame import FIN
from sendonce.protocol.wire.hello import FEATURES
from sendonce.protocol.wire.limits import MAX_PROTOCOL_NAME, MAX_PROTOCOLS
from sendonce.protocol.wire.messages import StartTls, TlsStarted, pack
from sendonce.protocol.wire.request import Request

from .harness import Pair

STREAM = 3
OFFER, ANSWER = StartTls(STREAM, ("h2", "http/1.1")), TlsStarted(STREAM, "h2", False)


def reached(features=FEATURES, **options):
    """A stream whose target has been reached, and on which nobody has spoken."""
    pair = Pair(features=features)
    talk = pair.open(request=Request("target", 443, confirm=True, **options))
    talk.up.ending = talk.down.ending = 0
    pair.settle()
    return pair, talk, *(end.stream for end in talk.ends)


def hear(site, *packets):
    """Returns how often the site was told to start TLS."""
    events = [event for packet in packets for event in site.session.receive(packet, 1)]
    site.inbox.clear()
    return sum(isinstance(event, TlsWanted) for event in events)


def offers_acted_on(pair):
    pair.near.flush()
    return hear(pair.far, *pair.far.inbox)


def test_a_lost_offer_is_repeated_and_acted_on_once():
    pair, _, near, _ = reached()
    near.offer_tls(OFFER.protocols)
    pair.near.flush()
    pair.reconnect()
    assert offers_acted_on(pair) == 1
    pair.reconnect()
    assert offers_acted_on(pair) == 0


def test_a_lost_answer_is_repeated_ahead_of_the_bytes_behind_it():
    pair, talk, near, far = reached()
    near.offer_tls(OFFER.protocols)
    assert offers_acted_on(pair) == 1
    far.answer_tls(ANSWER)
    talk.down.data = b"settings"
    pair.far.flush()
    for _ in range(2):
        pair.reconnect()
        pair.settle()
        assert (near.tls_answer, talk.down.read) == (ANSWER, 8)
    assert near.send_pipeline.private_parts is not None and far.send_pipeline.private_parts is None
    talk.up.ending = talk.down.ending = FIN
    pair.finish()


def test_an_offer_that_crosses_a_greeting_is_ignored():
    pair, talk, near, _ = reached()
    talk.down.data = b"220 hello\r\n"
    pair.far.flush()
    near.offer_tls(OFFER.protocols)
    assert offers_acted_on(pair) == 0
    pair.settle()
    assert near.tls_answer is None and not near.is_untouched


def test_bytes_from_before_the_handshake_cannot_pass_for_the_verified_target_s():
    pair, talk, near, _ = reached()
    near.offer_tls(OFFER.protocols)
    talk.down.data = b"HTTP/1.1 200 OK\r\n"
    pair.settle()
    with pytest.raises(ProtocolError, match="out of turn"):
        hear(pair.near, pack([ANSWER]))


@pytest.mark.parametrize(
    ("offered", "site", "message", "reason"),
    [
        (False, "near", ANSWER, "out of turn"),
        (True, "near", TlsStarted(STREAM, "spdy", False), "not offered"),
        (True, "near", OFFER, "did not open"),
        (True, "far", ANSWER, "opened itself"),
        (False, "far", StartTls(STREAM, ("h2",) * (MAX_PROTOCOLS + 1)), "length <= 16"),
        (False, "far", StartTls(STREAM, ("x" * (MAX_PROTOCOL_NAME + 1),)), "length <= 64"),
        (False, "far", StartTls(STREAM, ("h2\n",)), "malformed"),
        (False, "far", StartTls(STREAM, ("",)), "malformed"),
    ],
)
def test_a_message_that_breaks_the_rules_closes_the_link(offered, site, message, reason):
    pair, _, near, _ = reached()
    if offered:
        near.offer_tls(OFFER.protocols)
    with pytest.raises(ProtocolError, match=reason):
        hear(getattr(pair, site), pack([message]))


@pytest.mark.parametrize(
    ("options", "reason"), [({"features": ()}, "in the middle"), ({"tls": True}, "cannot start")]
)
def test_an_offer_needs_the_feature_and_a_plain_target(options, reason):
    with pytest.raises(ProtocolError, match=reason):
        hear(reached(**options)[0].far, pack([OFFER]))
