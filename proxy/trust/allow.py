"""Which targets a peer may reach, and which sources a listener admits."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

from ..settings.model import Network, Settings

IPAddress = IPv4Address | IPv6Address

# These lead to the site's own services or to a cloud's metadata, so a rule has to name them.
_GUARDED = tuple(
    ip_network(text)
    for text in ("0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "::/128", "::1/128", "fe80::/10")
)
_HOST_NAME = re.compile(r"[a-z0-9_-]+(\.[a-z0-9_-]+)*")
_PORTS = re.compile(r"([0-9]{1,5})(?:-([0-9]{1,5}))?")


@dataclass(frozen=True)
class _Rule:
    ports: range
    hosts: str | Network
    """A range of addresses, a name, `*.suffix` or `*`."""

    def matches_name(self, name: str | None) -> bool:
        """`name` is None when the target was asked for by its address."""
        if not isinstance(self.hosts, str):
            return False
        if self.hosts.startswith("*."):
            return name is not None and name.endswith(self.hosts[1:])
        return self.hosts in ("*", name)

    def permits(self, name: str | None, address: IPAddress) -> bool:
        guard = next((network for network in _GUARDED if address in network), None)
        if isinstance(self.hosts, str):
            return self.matches_name(name) and (guard is None or self.hosts == name)
        return address in self.hosts and (guard is None or self.hosts.prefixlen >= guard.prefixlen)


class AllowList:
    """Rules of the form HOST:PORT. A target is allowed if any one of them matches."""

    def __init__(self, rules: Sequence[str]) -> None:
        self._rules = tuple(map(_parse_rule, rules))

    def may_resolve(self, host: str, port: int) -> bool:
        """Whether any answer from DNS could make the target allowed."""
        if (address := _literal(host)) is not None:
            return self.permits(host, address, port)
        if (name := _canonical_name(host)) is None:
            return False
        return any(
            port in rule.ports and (not isinstance(rule.hosts, str) or rule.matches_name(name))
            for rule in self._rules
        )

    def permits(self, host: str, address: IPAddress, port: int) -> bool:
        """Whether `address`, which `host` resolved to, may be dialled."""
        name = _canonical_name(host) if _literal(host) is None else None
        address = _unmapped(address)
        return any(port in rule.ports and rule.permits(name, address) for rule in self._rules)


def allow_list_for(settings: Settings, identity: str | None) -> AllowList:
    """The list of the peer that proved `identity`, if it has one, or else the site's."""
    for peer in settings.peers:
        if peer.name == identity and peer.allow is not None:
            return _compiled(peer.allow)
    return _compiled(settings.allow)


def admits(ranges: Sequence[Network], address: str) -> bool:
    """Whether a connection from `address` may come in. No ranges admit everyone."""
    if not ranges:
        return True
    source = _literal(address)
    return source is not None and any(_unmapped(source) in network for network in ranges)


def parse_network(text: str) -> Network:
    """An address or a CIDR range, with IPv4-mapped ones in their IPv4 form."""
    bare = text.replace("[", "").replace("]", "")
    try:
        network = ip_network(bare, strict=False)
    except ValueError:
        raise ValueError(f"{text!r} is not an address or a range such as 10.0.0.0/8") from None
    if network.network_address != ip_address(bare.partition("/")[0]):
        raise ValueError(f"{text!r} has host bits set; write {network}, or the address alone")
    if isinstance(network, IPv6Network) and (mapped := network.network_address.ipv4_mapped):
        return IPv4Network((mapped, network.prefixlen - 96))
    return network


@lru_cache(maxsize=1024)
def _compiled(rules: tuple[str, ...]) -> AllowList:
    return AllowList(rules)


def _parse_rule(text: str) -> _Rule:
    rule = text.strip()
    if "://" in rule:
        raise ValueError("a rule is HOST:PORT, not a URL; write it as in files.internal:443")
    hosts, colon, ports = ("*:*" if rule == "*" else rule).rpartition(":")
    if not colon or "]" in ports or "/" in ports:
        shown = f"[{rule}]" if colon and "[" not in rule else rule
        raise ValueError(f"{text!r} has no port; write {shown}:80, or {shown}:* for every port")
    if ":" in hosts and not hosts.startswith("[") and "/" not in hosts:
        raise ValueError(f"{text!r} is not HOST:PORT; IPv6 needs brackets, as in [fd00::1]:80")
    return _Rule(_parse_ports(ports), _parse_hosts(hosts))


def _parse_hosts(text: str) -> str | Network:
    if text == "*":
        return text
    if re.fullmatch(r"[0-9.]+|\[.*|.*/.*", text):
        return parse_network(text)
    wildcard = "*." if text.startswith("*.") else ""
    if (name := _canonical_name(text.removeprefix(wildcard))) is None:
        raise ValueError(f"{text!r} is not a host name, *.suffix, address, CIDR range or *")
    return wildcard + name


def _parse_ports(text: str) -> range:
    if text == "*":
        return range(1, 65536)
    if match := _PORTS.fullmatch(text):
        first, last = int(match[1]), int(match[2] or match[1])
        if 1 <= first <= last <= 65535:
            return range(first, last + 1)
    raise ValueError(f"{text!r} is not a port from 1 to 65535, a range such as 8000-8099, or *")


def _canonical_name(host: str) -> str | None:
    """The name as the resolver will see it, or None if it is no host name."""
    try:
        name = host.encode("idna").decode().lower().removesuffix(".")
    except UnicodeError:
        return None
    return name if len(name) <= 253 and _HOST_NAME.fullmatch(name) else None


def _literal(host: str) -> IPAddress | None:
    try:
        return ip_address(host)
    except ValueError:
        return None


def _unmapped(address: IPAddress) -> IPAddress:
    return (address.ipv4_mapped or address) if isinstance(address, IPv6Address) else address
