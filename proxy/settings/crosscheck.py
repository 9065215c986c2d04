"""Mistakes that show only when settings are taken together."""

from collections import Counter
from collections.abc import Iterator, Mapping
from ipaddress import ip_address
from itertools import combinations

from ..errors import SettingsError
from .addresses import LOOPBACK
from .model import Address, Settings

Problem = tuple[str | None, str]
"""The key to blame, if there is one, and the cause with its fix."""


def crosscheck(settings: Settings, origins: Mapping[str, str]) -> None:
    """Raise SettingsError for the first mistake. `origins` says where each key was set."""
    for check in (_dialling, _credentials, _proxies, _forwards, _listeners):
        for key, problem in check(settings):
            raise SettingsError(f"{origins[key]}: {problem}" if key else problem)


def _dialling(settings: Settings) -> Iterator[Problem]:
    if settings.role == "connect" and not settings.dial:
        yield None, "no peer to dial; name one, as in `sendonce connect hq.example.com`"
    for peer in settings.dial:
        if not peer.tls and not settings.no_tls:
            yield "dial", f"{peer} is not encrypted; use wss://, or add --no-tls"


def _credentials(settings: Settings) -> Iterator[Problem]:
    serving = settings.role == "serve"
    token = settings.token_file or (serving and any(peer.token_file for peer in settings.peers))
    if settings.cert and not settings.cert_key:
        yield "cert", "a certificate needs its private key; add --cert-key FILE"
    if settings.cert_key and not settings.cert:
        yield "cert-key", "a private key needs its certificate; add --cert FILE"
    if settings.no_tls and not token:
        yield "no-tls", "without TLS only a token can prove a peer; add --token-file FILE"
    if not (settings.key or settings.cert or token):
        yield (
            None,
            "no credential; run `sendonce keygen site.pem`, and give both sites --key site.pem",
        )
    if serving and not (settings.key or settings.cert or settings.no_tls):
        yield (
            None,
            "TLS needs --key or --cert; behind an Ingress that ends TLS, add --no-tls",
        )
    if serving and not (settings.key or settings.ca or token):
        yield "cert", "nothing can prove a peer; add --ca FILE or --token-file FILE"


def _proxies(settings: Settings) -> Iterator[Problem]:
    if settings.proxy_password_file or settings.open_proxy:
        return
    for key, address in (("socks", settings.socks), ("http-proxy", settings.http_proxy)):
        if address and not _is_loopback(address.host):
            fix = "add --proxy-password-file FILE, or --open-proxy if that is meant"
            yield key, f"anyone who can reach {address} could use this proxy; {fix}"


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
