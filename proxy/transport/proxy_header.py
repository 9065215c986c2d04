"""The PROXY protocol v2 header, which tells a target where its client really is."""

import struct
from ipaddress import IPv4Address, IPv6Address, ip_address

from ...protocol.wire.request import Origin

_SIGNATURE = b"\r\n\r\n\x00\r\nQUIT\n"
_VERSION_2_PROXY = 0x21
_UNSPECIFIED, _TCP4, _TCP6 = 0x00, 0x11, 0x21


def proxy_header(origin: Origin) -> bytes:
    try:
        client, listener = ip_address(origin.client_host), ip_address(origin.listener_host)
    except ValueError:
        return _header(_UNSPECIFIED, b"")
    ports = struct.pack("!HH", origin.client_port, origin.listener_port)
    if client.version == listener.version == 4:
        return _header(_TCP4, client.packed + listener.packed + ports)
    return _header(_TCP6, _as_ipv6(client) + _as_ipv6(listener) + ports)


def _header(family: int, addresses: bytes) -> bytes:
    return _SIGNATURE + struct.pack("!BBH", _VERSION_2_PROXY, family, len(addresses)) + addresses


def _as_ipv6(address: IPv4Address | IPv6Address) -> bytes:
    return (address if address.version == 6 else IPv6Address(f"::ffff:{address}")).packed
