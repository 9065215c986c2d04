"""Mistakes that show only when settings are taken together."""

from collections import Counter
from collections.abc import Iterator, Mapping
from ipaddress import ip_address
from itertools import combinations
from pathlib import Path

from ..errors import SettingsError
from .addresses import LOOPBACK
from .credential_modes import check_mode
from .model import MIB, Address, Settings
from .threads import thread_memory

Problem = tuple[str, str]
"""The key to blame, and the cause with its fix."""


def crosscheck(settings: Settings, origins: Mapping[str, str], config: Path | None) -> None:
    """Raise SettingsError for the first mistake. `origins` says where each key was set."""
    if settings.role == "connect" and not settings.dial:
        raise SettingsError("no peer to dial; name one, as in `sendonce connect hq.example.com`")
    for check in (_proxies, _interception, _forwards, _listeners, _threads):
        for key, problem in check(settings):
            raise SettingsError(f"{origins[key]}: {problem}")
    try:
        check_mode(settings)
    except SettingsError as error:
        raise SettingsError(f"{config}: {error}" if config else str(error)) from None


def _proxies(settings: Settings) -> Iterator[Problem]:
    if settings.proxy_password_file or settings.open_proxy:
        return
    for key, address in (("socks", settings.socks), ("http-proxy", settings.http_proxy)):
        if address and not _is_loopback(address.host):
            fix = "add --proxy-password-file FILE, or --open-proxy if that is meant"
            yield key, f"anyone who can reach {address} could use this proxy; {fix}"


def _interception(settings: Settings) -> Iterator[Problem]:
    if settings.intercept_ca_key and not settings.intercept_ca:
        yield "intercept-ca-key", "the key has no certificate; add --intercept-ca FILE"
    if settings.intercept and not settings.intercept_ca:
        fix = "make an authority with `sendonce authority`, and add --intercept-ca FILE"
        yield "intercept", f"nothing can sign for those hosts; {fix}"
    if settings.intercept and not (settings.socks or settings.http_proxy):
        yield "intercept", "it applies only to the proxies' clients; add --http-proxy or --socks"


def _forwards(settings: Settings) -> Iterator[Problem]:
    # Unnamed forwards take their listener's name, and a clash of those is reported as such.
    names = Counter(each.name for each in settings.forwards if each.name != str(each.listen))
    for name, count in names.items():
        if count > 1:
            yield "forward", f"{count} forwards are named {name!r}; rename one"


def _listeners(settings: Settings) -> Iterator[Problem]:
    single = {
        "listen": settings.listen if settings.role == "serve" else None,
        "admin": settings.admin,
        "socks": settings.socks,
        "http-proxy": settings.http_proxy,
    }
    listeners = [(key, key, address) for key, address in single.items() if address]
    listeners += [("forward", f"the forward to {f.target}", f.listen) for f in settings.forwards]
    for (_, first, one), (key, second, other) in combinations(listeners, 2):
        if _overlap(one, other):
            yield key, f"{first} and {second} both listen on port {one.port}; move one of them"


def _threads(settings: Settings) -> Iterator[Problem]:
    if (needed := 2 * thread_memory(settings.threads or 0)) > settings.buffer_size:
        yield (
            "threads",
            f"so many need a --buffer-size of {needed // MIB}MiB; raise it, or give fewer",
        )


def _overlap(one: Address, other: Address) -> bool:
    if one.port != other.port:
        return False
    hosts = {LOOPBACK if each.host.lower() == "localhost" else each.host for each in (one, other)}
    same_family = len({":" in host for host in hosts}) == 1
    return len(hosts) == 1 or "" in hosts or (same_family and bool(hosts & {"0.0.0.0", "::"}))


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
