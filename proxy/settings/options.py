"""Every setting, once. The flags, the variables, the file's keys and --check all come from here."""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ...cache.errors import CacheError
from ...cache.url import parse_url, redact
from . import units
from .addresses import parse_listener, parse_proxy_url
from .model import MIB, Role, Settings
from .raw import RawSetting
from .rules import parse_network
from .tables import read_forwards, read_name, read_peers, read_rules

log = logging.getLogger(__name__)

HIDDEN = "***"
_DAY = 24 * 3600


@dataclass(frozen=True)
class Kind:
    """How a value is read, and how it is written back."""

    metavar: str | None
    """None for a switch."""
    read: Callable[[RawSetting], Any]
    show: Callable[[Any], object] = str
    many: bool = False


@dataclass(frozen=True)
class Option:
    key: str
    kind: Kind
    help: str
    only: Role | None = None
    restart: bool = False
    """A reload leaves it as it was."""
    flag: bool = True

    @property
    def field(self) -> str:
        return {"forward": "forwards", "peer": "peers"}.get(self.key, self.key.replace("-", "_"))

    @property
    def variable(self) -> str:
        return "SENDONCE_" + self.key.upper().replace("-", "_")

    def suits(self, role: Role) -> bool:
        return self.only in (None, role)


def _size(least: int) -> Kind:
    def read(raw: RawSetting) -> int:
        size = raw.parsed(units.parse_size)
        if size < least:
            small, enough = units.format_size(size), units.format_size(least)
            raise raw.error(f"{small} is too small; give at least {enough}, with its unit")
        return size

    return Kind("SIZE", read, units.format_size)


def _duration(least: float) -> Kind:
    def read(raw: RawSetting) -> float:
        seconds = raw.parsed(units.parse_duration)
        if not least <= seconds <= _DAY:
            raise raw.error(f"{raw.text()!r} is out of range; give {least:g}s to 24h")
        return seconds

    return Kind("TIME", read, units.format_duration)


def _count(most: int, *, auto: bool = False) -> Kind:
    def read(raw: RawSetting) -> int | None:
        text = raw.text()
        if auto and text.lower() == "auto":
            return None
        if not re.fullmatch(r"[0-9]{1,9}", text) or not 1 <= int(text) <= most:
            choices = f"a number from 1 to {most}{', or auto' if auto else ''}"
            raise raw.error(f"{text!r} will not do; give {choices}")
        return int(text)

    return Kind("N", read, int)


def _choice(*choices: str) -> Kind:
    def read(raw: RawSetting) -> str:
        word = raw.text().lower()
        word = "warning" if word == "warn" else word
        if word not in choices:
            raise raw.error(f"{raw.text()!r} is not one of {', '.join(choices)}")
        return word

    return Kind("|".join(choices), read)


def _rate(raw: RawSetting) -> float | None:
    if raw.value is False or raw.text().lower() in ("none", "off"):
        return None
    rate = raw.parsed(units.parse_rate)
    if 0 < rate < 1000:
        raise raw.error(f"{rate:g} bytes a second is too slow; give a unit, as in 20Mbit")
    if rate and (choices := units.both_readings(raw.text())):
        line = "%s: %s is read as bytes, which makes %s a second; write %s to be clear"
        log.warning(line, raw.origin, raw.text(), units.format_rate(rate), choices)
    return rate or None


def _congestion_control(raw: RawSetting) -> str | None:
    name = raw.text().lower()
    if not re.fullmatch(r"[a-z0-9_.-]{1,15}", name):
        raise raw.error(f"{raw.text()!r} will not do; give auto, system or a name such as cubic")
    return None if name == "auto" else name


def _cache_url(raw: RawSetting) -> str:
    try:
        parse_url(raw.text())
    except CacheError as error:
        raise raw.error(str(error)) from None
    return raw.text()


def _listener(**how: Any) -> Kind:
    return Kind("[HOST:]PORT", lambda raw: raw.parsed(lambda text: parse_listener(text, **how)))


def _hide_user(url: str) -> str:
    return re.sub(r"://.*@", f"://{HIDDEN}@", url)


_SWITCH = Kind(None, RawSetting.boolean, bool)
_NAME = Kind("NAME", read_name)
_NAMES = Kind("NAME", lambda raw: tuple(map(read_name, raw.items())), many=True)
_FILE = Kind("FILE", RawSetting.path)
_FILES = Kind("FILE", lambda raw: tuple(item.path() for item in raw.items()), many=True)
_RULES = Kind("HOST:PORT", read_rules, many=True)
_RANGES = Kind(
    "CIDR", lambda raw: tuple(word.parsed(parse_network) for word in raw.words()), many=True
)
# What a bare HOST means depends on no-tls, so these are parsed once that is known.
_PEER_ADDRESSES = Kind("PEER", RawSetting.words, many=True)
_PROXY_URL = Kind("URL", lambda raw: raw.parsed(parse_proxy_url), _hide_user)

# fmt: off
SECTIONS: dict[str, tuple[Option, ...]] = {
    "Link": (
        Option("name", _NAME, "What peers call this site. Default: the host name.", restart=True),
        Option("listen", _listener(default_host=""), "Where to accept links.",
               only="serve", restart=True),
        Option("dial", _PEER_ADDRESSES, "The PEER arguments. Later ones are fallbacks.",
               only="connect", restart=True, flag=False),
        Option("links", _count(64), "Spread streams over this many links, up to 64.",
               only="connect", restart=True),
        Option("via", _PROXY_URL, "Dial through this HTTP proxy.", only="connect", restart=True),
        Option("congestion-control", Kind("NAME", _congestion_control),
               "TCP's algorithm for what this site sends on its links, or system to leave it "
               "alone. Default: auto, which is bbr where the kernel allows it.", restart=True),
    ),
    "Trust": (
        Option("key", _FILES, "A key from keygen. The first is presented; all are accepted."),
        Option("cert", _FILE, "This site's certificate, in place of a shared key."),
        Option("cert-key", _FILE, "The private key of that certificate."),
        Option("ca", _FILE, "The authority that signs peers' certificates."),
        Option("allow-peer", _NAMES, "Admit the peer whose certificate has this name."),
        Option("peer", Kind("TABLES", read_peers), "Peers with their own token or allow list.",
               flag=False),
        Option("token-file", _FILE, "A bearer token, for links through an Ingress that ends TLS."),
        Option("no-tls", _SWITCH, "Run links without TLS. Needs a token.", restart=True),
        Option("allow", _RULES,
               "What peers may reach from here; also *.suffix, CIDR, port ranges and *."),
        Option("target-ca", _FILE,
               "The authority for tls:// and intercepted targets. Default: the system's."),
        Option("link-from", _RANGES, "Accept links only from this range.", only="serve"),
        Option("clients-from", _RANGES, "Accept clients only from this range."),
        Option("admin-from", _RANGES, "Answer admin requests only from this range."),
    ),
    "Ways in": (
        Option("forward", Kind("[HOST:]PORT=TARGET", read_forwards, many=True),
               "Listen here, and have the peer dial TARGET: HOST:PORT or tls://HOST:PORT. "
               "Options follow after commas: name=NAME, peer=NAME, no-dedup, no-compress, "
               "cert=FILE, cert-key=FILE, lax-close, proxy-protocol."),
        Option("socks", _listener(), "A SOCKS5 listener."),
        Option("http-proxy", _listener(), "An HTTP proxy listener."),
        Option("proxy-peer", _NAME, "The peer that dials for SOCKS5 and HTTP proxy clients."),
        Option("proxy-password-file", _FILE, "Holds the USER:PASSWORD that those clients give."),
        Option("open-proxy", _SWITCH, "Serve those clients off loopback with no password."),
        Option("intercept", _RULES,
               "End those clients' TLS to these targets, to deduplicate HTTPS. Patterns as for "
               "--allow."),
        Option("intercept-ca", _FILE, "The certificate and key that sign for those targets."),
        Option("intercept-ca-key", _FILE, "That key, if it is in a file of its own."),
    ),
    "Cache and limits": (
        Option("cache", Kind("URL", _cache_url, redact),
               "The store behind memory, such as redis://HOST or file:///PATH.", restart=True),
        Option("cache-password", Kind("TEXT", RawSetting.text, lambda _: HIDDEN),
               "Redis's password.", restart=True, flag=False),
        Option("cache-password-file", _FILE,
               "Holds Redis's password; or set SENDONCE_CACHE_PASSWORD.", restart=True),
        Option("cache-size", _size(MIB), "Memory for blocks and their index, for all peers.",
               restart=True),
        Option("buffer-size", _size(16 * MIB), "Memory for bytes in flight, for all streams.",
               restart=True),
        Option("bwlimit", Kind("RATE", _rate, units.format_rate),
               "Most that this site sends on its links a second, such as 20Mbit or 2.5MB."),
        Option("compression-level", _count(19, auto=True),
               "The zstd level, 1 to 19. Default: auto, which follows the bottleneck."),
        Option("unpack", _choice("auto", "always", "never"),
               "Deduplicate inside gzip and zip: when that saves time, whenever it saves bytes, or "
               "not at all.", restart=True),
        Option("threads", _count(64, auto=True),
               "Worker threads for large frames. Default: auto, one for each CPU that the process "
               "may use.", restart=True),
    ),
    "Running": (
        Option("admin", _listener(any_port=True),
               "Health, metrics and the status page. Default: loopback, port 9743 for serve and "
               "9744 for connect.", restart=True),
        Option("drain-timeout", _duration(0), "How long streams may go on after SIGTERM."),
        Option("resume-timeout", _duration(0), "How long streams wait for a lost link."),
        Option("link-timeout", _duration(0.1), "Silence after which a link counts as dead."),
        Option("wait-timeout", _duration(0), "How long a new client waits for a link."),
        Option("log-level", _choice("debug", "info", "warning", "error"), "How much to log."),
        Option("log-format", _choice("text", "json"), "Logs for people or for programs."),
    ),
}
# fmt: on

OPTIONS = {option.key: option for section in SECTIONS.values() for option in section}


def needs_restart(old: Settings, new: Settings) -> list[str]:
    """The keys that have changed, but that a running site cannot apply."""
    if new.cache_password_file:  # It is read again at each login.
        new = replace(new, cache_password=old.cache_password)
    return [
        option.key
        for option in OPTIONS.values()
        if option.restart and getattr(old, option.field) != getattr(new, option.field)
    ]
