from pathlib import Path

import pytest

from sendonce.cache.errors import CacheError
from sendonce.cache.url import DiskUrl, RedisUrl, parse_url, redact

ONE = (("one", 6379),)


@pytest.mark.parametrize(
    ("url", "parsed"),
    [
        ("redis://one", RedisUrl("single", ONE)),
        ("redis://u:p%2F@@one/3", RedisUrl("single", ONE, db=3, username="u", password="p/@")),
        ("rediss://one?ttl=2h", RedisUrl("single", ONE, ttl=7200, tls={})),
        ("unix://:p@/r.sock?db=1", RedisUrl("single", (("/r.sock", 0),), db=1, password="p")),
        ("redis+cluster://one,[::1]:7", RedisUrl("cluster", (*ONE, ("::1", 7)))),
        ("redis+sentinel://s/main/2", RedisUrl("sentinel", (("s", 26379),), "main", 2)),
        ("file:///a%20b", DiskUrl(Path("/a b"), 10 << 30)),
        ("file:///a?size=1.5 g", DiskUrl(Path("/a"), 3 << 29)),
        ("file:///a?size=20MB", DiskUrl(Path("/a"), 20_000_000)),
        ("file:///a?size=20Mi", DiskUrl(Path("/a"), 20 << 20)),
    ],
)
def test_forms(url, parsed):
    assert parse_url(url) == parsed


@pytest.mark.parametrize(
    "url",
    [
        "", "http://:secret@one", "u:secret@one", "redis://", "redis://:secret@one:0",
        "redis://:secret@one/x", "redis://:a/secret@one", "redis://:a#secret@one",
        "redis://:a?secret@one", "redis://one,two", "redis://one?pasword=secret",
        "redis://one?ttl=0", "redis://one?ssl_ca_certs=x", "redis+cluster://one/1",
        "redis+sentinel://one", "unix://run/x", "file://a/b", "file:///", "file:///a?size=1k",
        "file:///a?size=lots", "redis://[::1",
    ],
)  # fmt: skip
def test_a_bad_url_is_refused_without_its_secret(url):
    with pytest.raises(CacheError) as caught:
        parse_url(url)
    assert "secret" not in str(caught.value) + redact(url).replace("pasword=secret", "")


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("redis://u:secret@one/0", "redis://u:***@one/0"),
        ("redis://secret@one", "redis://***@one"),
        ("unix:///r.sock?password=se@cret&db=1", "unix:///r.sock?password=***&db=1"),
        ("redis+sentinel://s/m?sentinel_password=x", "redis+sentinel://s/m?sentinel_password=***"),
        ("file:///home/a@b", "file:///home/a@b"),
    ],
)
def test_redact(url, shown):
    assert redact(url) == shown
