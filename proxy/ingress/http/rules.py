"""What the HTTP proxy makes of each message. No I/O."""

import base64
import re
from dataclasses import dataclass
from http import HTTPStatus
from urllib.parse import unquote, unquote_to_bytes

import h11

from ....protocol.wire.request import Cause
from ...errors import OpenError
from ...logs import printable
from ...settings.addresses import is_ipv6
from ...settings.model import Address
from ...settings.rules import canonical_name

Headers = list[tuple[bytes, bytes]]

MAX_HEAD = 32 << 10
MAX_FIELDS = 256

_AUTHORITY = re.compile(rb"(?:\[([0-9A-Fa-f:.]+)\]|([^:\[\]]+))(?::([0-9]{0,5}))?")
_URL = re.compile(rb"http(s?)://([^/?#]*)([^#]*)(?:#.*)?", re.IGNORECASE)
_HOP_BY_HOP = frozenset(
    [
        b"connection",
        b"keep-alive",
        b"proxy-authenticate",
        b"proxy-authorization",
        b"proxy-connection",
        b"te",
        b"upgrade",
    ]
)
# h11 frames each body by these, so they stay even if Connection names them.
_FRAMING = frozenset([b"content-length", b"transfer-encoding"])
_STATUSES = {Cause.NOT_ALLOWED: 403, Cause.OVERLOADED: 503, Cause.TIMED_OUT: 504}


@dataclass(frozen=True)
class Target(Address):
    tls: bool = False
    """Some small clients ask a proxy for a whole https:// URL, and leave TLS to it."""


class Refusal(Exception):
    """An answer from the proxy itself, after which it closes the connection."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = HTTPStatus(status)

    @classmethod
    def of(cls, error: OpenError) -> Refusal:
        return cls(_STATUSES.get(error.cause, 502), str(error))

    def answer(self, method: bytes | None) -> bytes:
        body = f"sendonce: {printable(str(self))}\n".encode()
        headers = [
            ("Content-Type", "text/plain; charset=utf-8"),
            ("X-Content-Type-Options", "nosniff"),
            ("Content-Length", str(len(body))),
            ("Connection", "close"),
        ]
        if self.status == HTTPStatus.PROXY_AUTHENTICATION_REQUIRED:
            headers.append(("Proxy-Authenticate", 'Basic realm="sendonce", charset="UTF-8"'))
        head = h11.Response(status_code=self.status, reason=self.status.phrase, headers=headers)
        return h11.Connection(h11.SERVER).send(head) + (b"" if method == b"HEAD" else body)


class Unanswered(Refusal):
    """Clients try again when a reused connection closes in silence. They take a 502 as final."""

    def __init__(self) -> None:
        super().__init__(502, "")

    def answer(self, method: bytes | None) -> bytes:
        return b""


def credentials(request: h11.Request) -> tuple[bytes, bytes] | None:
    scheme, _, token = dict(request.headers).get(b"proxy-authorization", b"").partition(b" ")
    if scheme.lower() != b"basic":
        return None
    token = token.strip().rstrip(b"=")
    padded = token + b"=" * (-len(token) % 4)
    try:
        user, _, password = base64.b64decode(padded, validate=True).partition(b":")
    except ValueError:
        return None
    return user, password


def parse_authority(authority: bytes) -> Target:
    """What a CONNECT asks for. It must end in a port, so IPv6 is clear even with no brackets."""
    host, _, port = unquote_to_bytes(authority).removesuffix(b"/").rpartition(b":")
    bare_ipv6 = b":" in host and not host.startswith(b"[")
    return _target(b"[%b]:%b" % (host, port) if bare_ipv6 else b"%b:%b" % (host, port), 0)


def _target(authority: bytes, default_port: int, tls: bool = False) -> Target:
    """Strict, so that no other parser could find another host in the same text."""
    match = _AUTHORITY.fullmatch(authority)
    if match and 0 < (port := int(match[3] or default_port)) <= 65535:
        if match[1] and is_ipv6(match[1].decode()):
            return Target(match[1].decode().lower(), port, tls)
        name = unquote(match[2] or b"").lower()
        if encoded := canonical_name(name):
            return Target(name if name.isascii() else encoded, port, tls)
    raise Refusal(400, "the target is not HOST:PORT")


def to_origin_form(request: h11.Request) -> tuple[Target, h11.Request]:
    """Where a plain request goes, and what is sent there. The URL overrules any Host field."""
    if not (url := _URL.fullmatch(request.target)):
        raise Refusal(400, "this is a proxy: ask for a whole http:// URL, or use CONNECT")
    if dict(request.headers).keys() >= _FRAMING:
        raise Refusal(400, "the request has both Content-Length and Transfer-Encoding")
    # Some clients leave the URL's user and password in, beside their Authorization field.
    authority, path = unquote_to_bytes(url[2].rpartition(b"@")[2]), url[3]
    target = _target(authority, 443 if url[1] else 80, tls=bool(url[1]))
    if not authority.isascii() or b"%" in authority:
        authority = target.host.encode() + b"".join(authority.partition(b":")[1:])
    if not path and request.method == b"OPTIONS":
        path = b"*"
    elif not path.startswith(b"/"):
        path = b"/" + path
    others = [field for field in end_to_end(request) if field[0].lower() != b"host"]
    headers = [(b"Host", authority), *others]
    return target, h11.Request(method=request.method, target=path, headers=headers)


def end_to_end(message: h11.Request | h11.InformationalResponse | h11.Response) -> Headers:
    named = {
        token.strip().lower()
        for name, value in message.headers
        if name == b"connection"
        for token in value.split(b",")
    }
    dropped = _HOP_BY_HOP | (named - _FRAMING)
    return [field for field in message.headers.raw_items() if field[0].lower() not in dropped]


def trailers(end: h11.EndOfMessage) -> Headers:
    dropped = _HOP_BY_HOP | _FRAMING | {b"host"}
    return [field for field in end.headers.raw_items() if field[0].lower() not in dropped]


def can_repeat(request: h11.Request) -> bool:
    has_body = not _FRAMING.isdisjoint(dict(request.headers))
    return request.method in (b"GET", b"HEAD", b"OPTIONS") and not has_body
