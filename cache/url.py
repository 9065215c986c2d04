"""Cache URLs. Error messages never quote one, since it may hold a password."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import SplitResult, unquote, urlsplit

from .errors import CacheError

DEFAULT_DISK_SIZE = 10 << 30
MIN_DISK_SIZE = 4 << 20
DEFAULT_TTL = 30 * 86400
REDIS_PORT = 6379
SENTINEL_PORT = 26379

_REDIS_SCHEME = re.compile(r"redis(s?)(?:\+(cluster|sentinel))?|unix")
_TLS_OPTIONS = {"ssl_ca_certs", "ssl_certfile", "ssl_keyfile"}
_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}

Endpoint = tuple[str, int]
"""A host and port, or a Unix socket's path and 0."""
Password = Callable[[], str | None]
"""Gives Redis's password as it is now, or None to leave it to the URL."""


@dataclass(frozen=True)
class DiskUrl:
    path: Path
    size: int = DEFAULT_DISK_SIZE
    ttl: int = DEFAULT_TTL


@dataclass(frozen=True)
class RedisUrl:
    mode: str
    """`single`, `cluster` or `sentinel`."""
    endpoints: tuple[Endpoint, ...]
    service: str = ""
    """The name under which the sentinels know the primary."""
    db: int = 0
    ttl: int = DEFAULT_TTL
    tls: dict[str, str] | None = None
    """Files for TLS, by their names in the URL; None for plain TCP."""
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    sentinel_username: str | None = None
    sentinel_password: str | None = field(default=None, repr=False)


def parse_url(url: str) -> DiskUrl | RedisUrl:
    """Checks the URL's form. Touches neither the network nor the disk."""
    scheme, separator, rest = url.partition("://")
    scheme = scheme.lower()
    if not separator or not (scheme == "file" or _REDIS_SCHEME.fullmatch(scheme)):
        raise CacheError(
            "a cache URL starts with redis://, rediss://, unix://, redis+cluster://, "
            "redis+sentinel:// or file:///"
        )
    # urlsplit refuses a list of IPv6 addresses, so it sees only what follows the hosts.
    authority = re.split(r"[/?#]", rest, maxsplit=1)[0]
    parts = urlsplit("//host" + rest[len(authority) :])
    if parts.fragment or (scheme not in ("file", "unix") and "@" in parts.path):
        raise CacheError("in a cache URL's password or path, write / as %2F, ? as %3F, # as %23")
    if scheme == "file":
        return _disk_url(authority, parts)
    return _redis_url(scheme, authority, parts)


def redact(url: str) -> str:
    """The URL with its passwords hidden, even if it is malformed."""
    url = re.sub(r"(?i)([?&]\w*password=)[^&]*", r"\1***", url)
    if url.startswith(("file:///", "unix:///")):
        return url
    return re.sub(r"(?s)^([\w+]+://)?([^:@/]*:)?.*@", r"\1\2***@", url)


def _disk_url(authority: str, parts: SplitResult) -> DiskUrl:
    if authority or not parts.path.strip("/"):
        raise CacheError("a disk cache needs an absolute path, as in file:///var/cache/sendonce")
    options = _options(parts.query, {"size", "ttl"})
    size = _size(options["size"]) if "size" in options else DEFAULT_DISK_SIZE
    return DiskUrl(Path(unquote(parts.path)), size, _ttl(options))


def _redis_url(scheme: str, authority: str, parts: SplitResult) -> RedisUrl:
    mode = scheme.partition("+")[2] or "single"
    secure = scheme.startswith("rediss")
    known = {"ttl", "db", "username", "password"} | (_TLS_OPTIONS if secure else set())
    if mode == "sentinel":
        known |= {"sentinel_username", "sentinel_password"}
    options = _options(parts.query, known)
    credentials, _, hosts = authority.rpartition("@")
    username, _, password = credentials.partition(":")
    path = unquote(parts.path)

    service, db = "", path.strip("/")
    endpoints: tuple[Endpoint, ...]
    if scheme == "unix":
        if hosts or not db:
            raise CacheError("a Unix socket needs an absolute path, as in unix:///run/redis.sock")
        endpoints, db = ((path, 0),), ""
    else:
        port = SENTINEL_PORT if mode == "sentinel" else REDIS_PORT
        endpoints = tuple(_endpoint(host, port) for host in hosts.split(","))
    if mode == "single" and len(endpoints) > 1:
        raise CacheError("several Redis hosts need redis+cluster:// or redis+sentinel://")
    if mode == "sentinel":
        service, _, db = db.partition("/")
        if not service:
            raise CacheError("a Sentinel URL needs the primary's name: redis+sentinel://HOST/NAME")
    db = options.get("db", db) or "0"
    if not re.fullmatch(r"[0-9]{1,9}", db):
        raise CacheError("the Redis database must be a number, as in redis://HOST/0")
    if mode == "cluster" and int(db):
        raise CacheError("a Redis cluster has only database 0")

    return RedisUrl(
        mode,
        endpoints,
        service,
        int(db),
        _ttl(options),
        {name: options[name] for name in _TLS_OPTIONS & options.keys()} if secure else None,
        unquote(username) or options.get("username"),
        unquote(password) or options.get("password"),
        options.get("sentinel_username"),
        options.get("sentinel_password"),
    )


def _endpoint(text: str, default_port: int) -> Endpoint:
    match = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+))(?::([0-9]{1,5}))?", text)
    if not match or not 0 < (port := int(match[3] or default_port)) < 65536:
        raise CacheError("a Redis address is HOST or HOST:PORT, with a port from 1 to 65535")
    return match[1] or match[2], port


def _options(query: str, known: set[str]) -> dict[str, str]:
    pairs = (pair.partition("=") for pair in query.split("&") if pair)
    options = {name: unquote(value) for name, _, value in pairs}
    if not options.keys() <= known:
        raise CacheError(f"this kind of cache URL takes only: {', '.join(sorted(known))}")
    return options


def _size(text: str) -> int:
    match = re.fullmatch(r"([0-9]{1,18}(?:\.[0-9]+)?)[ +]?(?:([kmgt])(ib?|b)?|b)?", text.lower())
    if not match:
        raise CacheError("a disk cache's size is a number and a unit, as in ?size=10GiB")
    base = 1000 if match[3] == "b" else 1024
    size = int(float(match[1]) * base ** " kmgt".index(match[2] or " "))
    if size < MIN_DISK_SIZE:
        raise CacheError(f"a disk cache's size must be at least {MIN_DISK_SIZE >> 20}MiB")
    return size


def _ttl(options: dict[str, str]) -> int:
    if "ttl" not in options:
        return DEFAULT_TTL
    match = re.fullmatch(r"([1-9][0-9]{0,8})([smhd]?)", options["ttl"])
    if not match:
        raise CacheError("a cache's ttl is a whole number of s, m, h or d, as in ?ttl=30d")
    return int(match[1]) * _SECONDS[match[2]]
