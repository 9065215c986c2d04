"""Which targets a peer may reach, and which sources a listener admits."""

from collections.abc import Sequence
from functools import lru_cache
from ipaddress import IPv6Address, ip_address

from ..settings.model import Network, Settings
from ..settings.rules import IPAddress, canonical_name, parse_rule


class AllowList:
    """Rules of the form HOST:PORT. A target is allowed if any one of them matches."""

    def __init__(self, rules: Sequence[str], of_one_peer: bool = False) -> None:
        self.of_one_peer = of_one_peer
        self._rules = tuple(map(parse_rule, rules))

    def may_resolve(self, host: str, port: int) -> bool:
        """Whether any answer from DNS could make the target allowed."""
        if (address := literal_address(host)) is not None:
            return self.permits(host, address, port)
        if (name := canonical_name(host)) is None:
            return False
        return any(
            port in rule.ports and (not isinstance(rule.hosts, str) or rule.matches_name(name))
            for rule in self._rules
        )

    def permits(self, host: str, address: IPAddress, port: int) -> bool:
        """Whether `address`, which `host` resolved to, may be dialled."""
        name = canonical_name(host) if literal_address(host) is None else None
        address = _unmapped(address)
        return any(port in rule.ports and rule.permits(name, address) for rule in self._rules)


def allow_list_for(settings: Settings, identity: str | None) -> AllowList:
    """The list of the peer that proved `identity`, if it has one, or else the site's."""
    for peer in settings.peers:
        if peer.name == identity and peer.allow is not None:
            return _compiled(peer.allow, of_one_peer=True)
    return _compiled(settings.allow)


def admits(ranges: Sequence[Network], address: str) -> bool:
    """Whether a connection from `address` may come in. No ranges admit everyone."""
    if not ranges:
        return True
    source = literal_address(address)
    return source is not None and any(_unmapped(source) in network for network in ranges)


@lru_cache(maxsize=1024)
def _compiled(rules: tuple[str, ...], of_one_peer: bool = False) -> AllowList:
    return AllowList(rules, of_one_peer)


@lru_cache(maxsize=1024)
def literal_address(host: str) -> IPAddress | None:
    try:
        return ip_address(host)
    except ValueError:
        return None


def _unmapped(address: IPAddress) -> IPAddress:
    return (address.ipv4_mapped or address) if isinstance(address, IPv6Address) else address
