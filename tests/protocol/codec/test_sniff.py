"""A stream's format is followed from its signatures, and chance makes none."""

import pytest

from sendonce.protocol.codec.sniff import Sniffer
from sendonce.protocol.counts import ByteCounts
from sendonce.protocol.wire.request import Request
from tests.packed import FORMS, deflated, parts, prose, tar_of
from tests.rig import noise

SIZE = 100_000
ZSTD = b"\x28\xb5\x2f\xfd" + noise(SIZE)
GZIP = deflated(noise(SIZE, 1))
REPLY = b"HTTP/1.1 200 OK\r\nSet-Cookie: " + b"a" * 2000 + b"\r\n\r\n"


def causes(*frames, **options):
    """A frame is its bytes, or those and what they saved."""
    sniffer = Sniffer(Request("a", 1, **options), unpacks=True)
    for frame in frames:
        data, saved = frame if isinstance(frame, tuple) else (frame, ByteCounts())
        sniffer.note([data[:3], memoryview(data)[3:]], saved, inflated=False, repaired=False)
    return +sniffer.unsaved


@pytest.mark.parametrize("form", ["gzip", "zip", "tar", "HTTP/2", "S3", "pg_dump"])
def test_deflate_data_is_known_in_its_usual_wrappings(form):
    data = FORMS[form](prose(SIZE))
    assert causes(*parts(data, 8000)) == {"deflate": len(data)}


def test_each_http_message_has_a_format_of_its_own():
    replies = [REPLY + body for body in (GZIP, ZSTD, noise(SIZE, 2))]
    found = causes(*(frame for reply in replies for frame in parts(reply, 4000)))
    assert found == dict(zip(("deflate", "zstd", "random"), map(len, replies), strict=True))


def test_a_format_outlasts_a_start_that_was_a_repeat_and_counts_only_what_crossed():
    repeat = (tar_of({"a.zst": ZSTD})[:50_000], ByteCounts(reference=50_000))
    assert causes(repeat, ZSTD[50_000:]) == {"zstd": len(ZSTD) - 50_000}


def test_a_format_ends_where_data_compresses():
    text = (prose(SIZE), ByteCounts(compression=SIZE * 2 // 3))
    assert causes(ZSTD, text, noise(SIZE, 2)) == {"zstd": len(ZSTD), "random": SIZE}


def test_nothing_inside_tls_or_ssh_is_taken_for_a_signature():
    assert causes(b"SSH-2.0-a\r\n", ZSTD).keys() == {"ssh"}


def test_random_bytes_have_no_format():
    assert causes(*parts(noise(8 << 20), 1024)).keys() == {"random"}


def test_data_that_was_never_compressed_is_not_called_random():
    assert not causes(prose(SIZE), compress=False)
