"""When data crosses unsaved, both sites name the cause and its remedy, and no other."""

import bz2
import lzma
import re
import subprocess

import pytest
import zstandard

from tests.packed import chunked, deflated, prose, revised, tar_of
from tests.rig import Pair, free_port, noise
from tests.tools import require

from .conversations import MIB

ALWAYS, NEVER = ("--unpack", "always"), ("--unpack", "never")
TEXT = prose(5 * MIB)
OLD, NEW = deflated(TEXT), deflated(revised(TEXT))
TLS_HELLO = bytes.fromhex("1603010200010001fc0303")
NAMES = r"\b(?:deflate|zstd|xz|bzip2|lz4|TLS|SSH|encrypted files)\b"


def encrypted(data):
    command = [require("openssl"), "enc", "-aes-256-ctr", "-pbkdf2", "-pass", "pass:a test"]
    return subprocess.run(command, input=data, capture_output=True, check=True).stdout


def hint_at(site):
    """Its only one."""
    site.wait_for_metric("sendonce_streams_active", 0)
    (hint,) = site.status()["hints"]
    return hint


def assert_says(site, reason, name, *words):
    hint = hint_at(site)
    assert hint["reason"] == reason, hint
    assert set(re.findall(NAMES, hint["text"])) == ({name} if name else set()), hint
    assert all(it in hint["text"] for it in words), hint


@pytest.mark.parametrize(
    ("make", "reason", "name", "remedy"),
    [
        (lambda: zstandard.compress(TEXT), "compressed", "zstd", "uncompressed, or gzipped"),
        (
            lambda: chunked(lzma.compress(TEXT, preset=0), first=8000),
            "compressed",
            "xz",
            "uncompressed",
        ),
        (
            lambda: tar_of({"a.bz2": bz2.compress(TEXT + TEXT[::-1])}),
            "compressed",
            "bzip2",
            "uncompressed",
        ),
        (lambda: encrypted(TEXT), "encrypted", "encrypted files", "after they have crossed"),
        (lambda: noise(2 * MIB), "new_data", None, "in no format that sendonce knows"),
        (lambda: b"SSH-2.0-a\r\n" + noise(2 * MIB), "encrypted", "SSH", "`sendonce ssh`"),
        (lambda: TLS_HELLO + noise(2 * MIB), "encrypted", "TLS", "--intercept"),
        (lambda: OLD, "new_data", "deflate", "cached for its next version"),
    ],
    ids=["zstd", "xz over HTTP", "bzip2 in a tar", "openssl", "random", "SSH", "TLS", "new gzip"],
)
def test_each_format_is_named(make, reason, name, remedy):
    with Pair(both=ALWAYS) as pair:
        pair.download(make())
        for site in pair.sites:
            assert_says(site, reason, name, remedy)


def test_on_a_fast_link_the_sender_is_told_to_unpack_always():
    # Any link is fast by this measure, so the test does not depend on the machine's speed.
    preamble = "from sendonce.protocol.codec.deflate import policy; policy.FAST_LINK = -1"
    with Pair(preamble=preamble) as pair:
        for version in (OLD, NEW):
            pair.upload(version)
        assert_says(pair.near, "unpack_fast_link", "deflate", "this site --unpack always")
        assert_says(pair.far, "unpack_by_peer", "deflate", "that site --unpack always")
        counted = pair.near.metric("sendonce_deflate_bytes_total", outcome="fast_link")
        pair.upload(NEW)
        pair.near.wait_for_metric("sendonce_streams_active", 0)
        again = pair.near.metric("sendonce_deflate_bytes_total", outcome="fast_link") - counted
        assert counted > 1.5 * len(OLD) and again < len(NEW) / 50


@pytest.mark.parametrize("download", [False, True], ids=["at the receiver", "at the sender"])
def test_the_site_with_unpack_never_is_named(download):
    with Pair(None, NEVER, ALWAYS) as pair:
        pair.cost(OLD, download=download)
        assert_says(pair.far, "unpack_off", "deflate", "this site has --unpack never")
        assert_says(pair.near, "unpack_off", "deflate", "the peer has --unpack never")


def test_gzip_that_cannot_be_inflated_is_not_blamed_on_the_link():
    with Pair(both=ALWAYS) as pair:
        pair.upload(OLD[:10] + b"\xff" + OLD[10:])
        assert_says(pair.near, "unpack_failed", "deflate", "damaged")
        assert_says(pair.far, "unpack_by_peer", "deflate", "its status gives the cause")


def test_gzip_that_inflates_too_much():
    # Random bytes between long runs keep zstd from shrinking the deflate data much.
    data = deflated(b"".join(noise(4000, it) + bytes(400_000) for it in range(400)))
    with Pair(both=ALWAYS) as pair:
        pair.upload(data)
        assert_says(pair.near, "unpack_too_large", "deflate", "grows too much")
        assert "status gives the cause" in hint_at(pair.far)["text"]


def test_a_receiver_that_lacks_what_it_was_sent_before():
    with Pair(None, ["--cache-size", "1MiB"]) as pair:
        for _ in range(2):
            pair.upload(noise(8 * MIB))
        for site in pair.sites:
            site.wait_for_metric("sendonce_streams_active", 0)
            assert "cache_lost" in [hint["reason"] for hint in site.status()["hints"]]


def test_a_forward_with_no_dedup():
    with Pair(start=False) as pair:
        far, port = pair.serve(), free_port()
        near = pair.connect("--forward", f"{port}={pair.origin.address},no-dedup,name=raw")
        pair.origin.upload(port, OLD)
        assert_says(near, "dedup_off", None, "mostly on raw", "no-dedup")
        assert_says(far, "dedup_off", None, "no-dedup")
