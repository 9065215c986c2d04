"""Name constraints (RFC 5280, 4.2.1.10): the hosts that an authority may vouch for.

Hosts are written as in an allow rule. In a constraint, `example.com` is that name and all under it,
and `.example.com` is only those under it.
"""

from collections.abc import Iterable, Sequence
from ipaddress import ip_network

from cryptography import x509

from ..settings.model import Network

Hosts = str | Network

_ALL_ADDRESSES = (ip_network("0.0.0.0/0"), ip_network("::/0"))
_NO_NAME = "invalid"


def limited_to(hosts: Sequence[Hosts]) -> x509.NameConstraints:
    """A constraint binds only the kinds of name that it mentions.

    So this mentions all that a server is known by: host names, addresses, URIs and email addresses.
    """
    names = [it for it in dict.fromkeys(hosts) if isinstance(it, str)]
    ranges = [it for it in dict.fromkeys(hosts) if not isinstance(it, str)]
    permitted = [it.removeprefix("*") for it in names]
    excluded = [f".{name}" for name in names if _stands_alone(name, names)]
    unlisted = [it for it in _ALL_ADDRESSES if all(it.version != own.version for own in ranges)]
    # To bar a kind of name, permit just one name of that kind, and exclude it too.
    barred = [x509.UniformResourceIdentifier(_NO_NAME), x509.RFC822Name(_NO_NAME)]
    if not names:
        barred.append(x509.DNSName(_NO_NAME))
    return x509.NameConstraints(
        [*map(x509.DNSName, permitted), *map(x509.IPAddress, ranges), *barred],
        [*map(x509.DNSName, excluded), *map(x509.IPAddress, unlisted), *barred],
    )


def covers(constraints: x509.NameConstraints, hosts: Hosts) -> bool:
    """Whether verifiers will accept a certificate for every one of `hosts`."""
    if hosts == "*":
        return all(covers(constraints, it) for it in ("", *_ALL_ADDRESSES))
    kind = x509.DNSName if isinstance(hosts, str) else x509.IPAddress
    permitted = _values(constraints.permitted_subtrees, kind)
    if permitted and not any(_holds(it, hosts) for it in permitted):
        return False
    return not any(_overlaps(it, hosts) for it in _values(constraints.excluded_subtrees, kind))


def _stands_alone(name: str, names: list[str]) -> bool:
    """A name brings along those under it. They can be excluded only if none of them is listed."""
    return not name.startswith("*") and not any(_overlaps(f".{name}", it) for it in names)


def _values(subtrees: Iterable[x509.GeneralName] | None, kind: type) -> list[Hosts]:
    values = [it.value for it in subtrees or () if isinstance(it, kind)]
    return [it.lower() if isinstance(it, str) else it for it in values]


def _holds(subtree: Hosts, hosts: Hosts) -> bool:
    if isinstance(subtree, str) and isinstance(hosts, str):
        return not subtree or hosts == subtree or hosts.endswith("." + subtree.removeprefix("."))
    if isinstance(subtree, str) or isinstance(hosts, str):
        return False
    return hosts.network_address in subtree and hosts.broadcast_address in subtree


def _overlaps(subtree: Hosts, hosts: Hosts) -> bool:
    if isinstance(hosts, str) and hosts and not hosts.startswith("*"):
        return _holds(subtree, hosts)
    wider = hosts.removeprefix("*") if isinstance(hosts, str) else hosts
    return _holds(subtree, hosts) or _holds(wider, subtree)
