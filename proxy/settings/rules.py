"""Allow rules and address ranges, as people write them. A bad one raises ValueError."""

import re
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

from .model import Network

IPAddress = IPv4Address | IPv6Address

# These lead to the site's own services or to a cloud's metadata, so a rule has to name them.
_OWN = ("0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "::/128", "::1/128", "fe80::/10")
_METADATA = ("100.100.100.200", "fd00:ec2::254")
_DIRECT = [ip_network(text) for text in (*_OWN, *_METADATA)]
# A NAT64 gateway passes these on to the IPv4 address in their last 32 bits.
_GUARDED = _DIRECT + [
    ip_network(f"64:ff9b::{it.network_address}/{96 + it.prefixlen}")
    for it in _DIRECT
    if it.version == 4
]
_HOST_NAME = re.compile(r"[a-z0-9_-]+(\.[a-z0-9_-]+)*")
_PORTS = re.compile(r"([0-9]{1,5})(?:-([0-9]{1,5}))?")


@dataclass(frozen=True)
class Rule:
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


def parse_rule(text: str) -> Rule:
    rule = text.strip()
    if "://" in rule:
        raise ValueError("a rule is HOST:PORT, not a URL; write it as in files.internal:443")
    hosts, colon, ports = ("*:*" if rule == "*" else rule).rpartition(":")
    if not colon or "]" in ports or "/" in ports:
        shown = f"[{rule}]" if colon and "[" not in rule else rule
        try:
            parse_hosts(shown)
        except ValueError:  # Adding a port would not mend it.
            raise ValueError(f"{text!r} is not HOST:PORT, as in files.internal:80") from None
        raise ValueError(f"{text!r} has no port; write {shown}:80, or {shown}:* for every port")
    if ":" in hosts and not hosts.startswith("[") and "/" not in hosts:
        raise ValueError(f"{text!r} is not HOST:PORT; IPv6 needs brackets, as in [fd00::1]:80")
    return Rule(_parse_ports(ports), parse_hosts(hosts))


def parse_hosts(text: str) -> str | Network:
    if text == "*":
        return text
    if re.fullmatch(r"[0-9.]+|\[.*|.*/.*", text):
        return parse_network(text)
    wildcard = "*." if text.startswith("*.") else ""
    if (name := canonical_name(text.removeprefix(wildcard))) is None:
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


def canonical_name(host: str) -> str | None:
    """The name as the resolver will see it, or None if it is no host name."""
    try:
        name = host.encode("idna").decode().lower().removesuffix(".")
    except UnicodeError:
        return None
    return name if len(name) <= 253 and _HOST_NAME.fullmatch(name) else None
