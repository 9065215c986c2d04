"""Listeners, targets and peers, as people write them. A bad one raises ValueError."""

import re
from ipaddress import IPv6Address
from urllib.parse import urlsplit

from .model import LINK_PORT, Address, PeerAddress

LOOPBACK = "127.0.0.1"

_HOST_AND_PORT = re.compile(r"(?:\[([^\]]*)\]|([^:\[\]]*))(?::([^:]*))?")
_PEER_SCHEMES = {"wss": True, "https": True, "ws": False, "http": False}
_TARGET_FIXES = {
    **dict.fromkeys(
        ("https", "wss", "ssl", "rediss", "ldaps", "imaps", "amqps", "mqtts"),
        "write tls:// for the peer to speak TLS to it, or no scheme to pass clients' own TLS on",
    ),
    **dict.fromkeys(("udp", "quic", "unix"), "only TCP can be carried"),
}


def parse_listener(text: str, default_host: str = LOOPBACK, *, any_port: bool = False) -> Address:
    """`[HOST:]PORT`, where `:PORT` and `*:PORT` are every address. `any_port` admits port 0."""
    if text.isdigit():
        text = f"[{default_host}]:{text}" if ":" in default_host else f"{default_host}:{text}"
    host, port = _split(text[1:] if text.startswith("*:") else text)
    if port is None:
        raise ValueError(f"{text!r} has no port; write PORT or HOST:PORT, as in 127.0.0.1:8080")
    return Address(host, 0 if any_port and port == "0" else _parse_port(port))


def parse_target(text: str) -> tuple[Address, bool]:
    """`HOST:PORT` or `tls://HOST:PORT`: the address, and whether to speak TLS to it."""
    scheme, _, rest = text.rpartition("://")
    if scheme.lower() not in ("", "tcp", "tls"):
        fix = _TARGET_FIXES.get(scheme.lower(), f"leave out {scheme}://")
        raise ValueError(f"a target is HOST:PORT or tls://HOST:PORT; {fix}")
    host, port = _split(rest.removesuffix("/"))
    if not host or port is None:
        raise ValueError(f"the target {text!r} needs a host and a port, as in files.internal:80")
    return Address(host, _parse_port(port)), scheme.lower() == "tls"


def parse_peer_address(text: str, *, tls: bool = True) -> PeerAddress:
    """`HOST[:PORT]`, which uses TLS if `tls` says so, or a URL, whose scheme decides."""
    if "@" in text or "?" in text:
        raise ValueError("a peer's URL takes no password or query; use --token-file")
    scheme, is_url, rest = text.partition("://")
    if not is_url:
        rest, default_port = text, LINK_PORT
    elif scheme.lower() in _PEER_SCHEMES:
        tls = _PEER_SCHEMES[scheme.lower()]
        default_port = 443 if tls else 80
    else:
        raise ValueError(f"{text!r} is not a peer; write HOST[:PORT] or wss://HOST[:PORT][/PATH]")
    authority, _, path = rest.partition("/")
    host, port = _split(f"[{authority}]" if is_ipv6(authority) else authority)
    if not host or not re.fullmatch(r"[!-~]*", path):
        raise ValueError(f"{text!r} is not a peer; write HOST[:PORT] or wss://HOST[:PORT][/PATH]")
    address = Address(host, default_port if port is None else _parse_port(port))
    return PeerAddress(address, "/" + path, tls)


def parse_proxy_url(text: str) -> str:
    """An outbound HTTP proxy. The URL may hold a password, so no error repeats it."""
    url = text if "://" in text else f"http://{text}"
    if url.lower().startswith("https://"):
        raise ValueError("the proxy must be http://; the link's own TLS runs inside its tunnel")
    if url.lower().startswith("socks"):
        raise ValueError("a SOCKS proxy cannot be used; give an HTTP proxy that allows CONNECT")
    try:
        parts = urlsplit(url)
        valid = parts.scheme == "http" and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or parts.path not in ("", "/") or parts.query or parts.fragment:
        raise ValueError("not a proxy's URL; write http://HOST:PORT, and %-encode any password")
    return url


def _split(text: str) -> tuple[str, str | None]:
    match = _HOST_AND_PORT.fullmatch(text)
    if not match:
        raise ValueError(f"{text!r} is not HOST:PORT; IPv6 needs brackets, as in [::1]:8080")
    bracketed, host, port = match.groups()
    if bracketed is not None:
        if not is_ipv6(bracketed):
            raise ValueError(f"{bracketed!r} is not an IPv6 address; leave out the brackets")
        return bracketed, port
    if host and not _is_host(host):
        raise ValueError(f"{host!r} is not a host name or an address; check its spelling")
    return host, port


def _is_host(text: str) -> bool:
    if re.fullmatch(r"[0-9.]+", text):
        return is_ipv6(f"::ffff:{text}") and "." in text
    return len(text) <= 253 and bool(re.fullmatch(r"([\w-]{1,63}\.)*[\w-]{1,63}\.?", text))


def is_ipv6(text: str) -> bool:
    try:
        IPv6Address(text)
    except ValueError:
        return False
    return True


def _parse_port(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,5}", text) or not 1 <= int(text) <= 65535:
        raise ValueError(f"{text!r} is not a port; use a number from 1 to 65535")
    return int(text)
