"""Reading a client's offer from its first bytes."""

import random
import ssl
from contextlib import suppress

import pytest

from sendonce.proxy.ingress.intercept.client_hello import MAX_HELLO, NotTlsError, offered_protocols


def hello(*protocols):
    context, out = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), ssl.MemoryBIO()
    context.set_alpn_protocols(protocols)
    with suppress(ssl.SSLWantReadError):
        context.wrap_bio(ssl.MemoryBIO(), out, server_hostname="localhost").do_handshake()
    return out.read()


def in_records(record, size):
    pieces = [record[at : at + size] for at in range(5, len(record), size)]
    return b"".join(record[:3] + len(it).to_bytes(2) + it for it in pieces)


@pytest.mark.parametrize("protocols", [(), ("h2", "http/1.1")])
@pytest.mark.parametrize("size", [30, 16384])
def test_the_offer_is_known_once_the_hello_is_whole(protocols, size):
    data = in_records(hello(*protocols), size)
    assert {offered_protocols(data[:end]) for end in range(len(data))} == {None}
    assert offered_protocols(data) == offered_protocols(data + b"early data") == protocols


def test_names_that_cannot_be_passed_on_are_left_out():
    assert offered_protocols(hello("\n\n", "x" * 65, "h2")) == ("h2",)
    assert offered_protocols(hello("??", "h2").replace(b"\x02??", b"\x02\xaa\xaa")) == ("h2",)
    assert len(offered_protocols(hello(*map(str, range(40))))) == 16


@pytest.mark.parametrize(
    "data",
    [
        b"G",
        b"\x16\x01",
        b"\x16\x03\x01\x01\x00\x02",
        b"\x16\x03\x01\x00\x00" * 100,
        (b"\x16\x03\x01\x40\x00\x01\xff\xff\xff".ljust(16389) * 5)[:MAX_HELLO],
    ],
    ids=["http", "version", "a server's hello", "empty records", "too long"],
)
def test_other_bytes_are_not_waited_on(data):
    with pytest.raises(NotTlsError):
        offered_protocols(data)


def test_a_damaged_hello_raises_nothing_else():
    chance, whole, outcomes = random.Random(0), hello("h2"), set()
    for _ in range(3000):
        (data := bytearray(whole))[chance.randrange(len(whole))] = chance.randrange(256)
        try:
            outcomes.add(type(offered_protocols(bytes(data))))
        except NotTlsError:
            outcomes.add(NotTlsError)
    assert outcomes == {tuple, type(None), NotTlsError}
