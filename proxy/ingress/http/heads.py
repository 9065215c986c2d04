"""Mend a message's head, as RFC 9112 allows, before h11's strict parser sees it. No I/O.

What can mean only one thing is put right. What might hide where a body ends is refused.
"""

import re
from urllib.parse import quote_from_bytes, unquote_to_bytes

import h11

BLANK = b"\r\n \t"
"""What may come between two messages."""

_END = re.compile(rb"\n\r?\n")
_TOKEN = rb"[-!#$%&'*+.^_`|~0-9A-Za-z]+"
_REQUEST_LINE = re.compile(
    rb"(%b)[ \t]++([^\0\r]+)[ \t]HTTP/(1\.[0-9])[ \t]*" % _TOKEN, re.IGNORECASE
)
_STATUS_LINE = re.compile(rb"HTTP/(1\.[0-9])[ \t]+([0-9]{3})(?:[ \t](.*))?", re.IGNORECASE)
_FIELD = re.compile(rb"(%b)([ \t]*):(.*)" % _TOKEN)
_FRAMING = re.compile(rb"content-length|transfer-encoding", re.IGNORECASE)
_FORBIDDEN = re.compile(rb"[\0\r\v\f]")
_SPACE_OR_CONTROL = re.compile(rb"[\0- \x7f]")

_Fields = list[tuple[bytes, bytes]]


def length_of_head(data: bytearray, searched: int, is_request: bool) -> int:
    """0 until it is whole. What cannot become one is refused as early as can be."""
    if data and not re.match(_TOKEN, data[:1]):
        raise h11.RemoteProtocolError("not HTTP")
    if (first_ends := data.find(b"\n")) >= searched:
        _start_line(bytes(data[:first_ends]), is_request)
    return end.end() if (end := _END.search(data, max(searched - 2, 0))) else 0


def mend_request(head: bytes) -> bytes:
    """The target comes out escaped, so that h11 takes any byte. `unescape_target` undoes that."""
    first, fields = _split(head, is_request=True)
    method, target, version = first.groups()
    # A space would end the target at the server, so it alone is not passed on as it came.
    target = _SPACE_OR_CONTROL.sub(lambda it: b"%%%02X" % it[0][0], target.rstrip(b" \t"))
    target = quote_from_bytes(target, safe="/:@?#[]").encode()
    # The target overrules any Host field, but h11 wants exactly one.
    fields = [(b"Host", b""), *(it for it in fields if it[0].lower() != b"host")]
    if method == b"CONNECT":  # It has no body, whatever its fields say.
        fields = [it for it in fields if not _FRAMING.fullmatch(it[0])]
    return _join(b"%b %b HTTP/%b" % (method, target, version), fields)


def unescape_target(head: bytes) -> bytes:
    method, target, rest = head.split(b" ", 2)
    return b" ".join([method, unquote_to_bytes(target), rest])


def mend_response(head: bytes) -> bytes:
    first, fields = _split(head, is_request=False)
    version, status, reason = first.groups(b"")
    # RFC 2616's word for no coding at all.
    fields = [it for it in fields if b":".join(it).lower() != b"transfer-encoding:identity"]
    if len({name.lower() for name, _ in fields if _FRAMING.fullmatch(name)}) > 1:
        # The chunks decide, but what follows them on this connection cannot be trusted.
        fields = [it for it in fields if it[0].lower() != b"content-length"]
        fields.append((b"Connection", b"close"))
    return _join(b"HTTP/%b %b %b" % (version, status, _FORBIDDEN.sub(b" ", reason).strip()), fields)


def _start_line(line: bytes, is_request: bool) -> re.Match[bytes]:
    if match := (_REQUEST_LINE if is_request else _STATUS_LINE).fullmatch(line.removesuffix(b"\r")):
        return match
    raise h11.RemoteProtocolError("not HTTP/1")


def _split(head: bytes, is_request: bool) -> tuple[re.Match[bytes], _Fields]:
    first, _, rest = head.partition(b"\n")
    fields: _Fields = []
    unfolded = re.sub(rb"\r?\n[ \t]+", b" ", rest)
    for line in filter(None, re.split(rb"\r?\n", unfolded)):
        field = _FIELD.fullmatch(_FORBIDDEN.sub(b" ", line))
        # Another parser may have read such a line as a field that frames the body, or as none.
        doubtful = not field or _FORBIDDEN.search(line) or (is_request and field[2])
        if doubtful and _FRAMING.search(line):
            raise h11.RemoteProtocolError("unclear framing")
        if field:
            fields.append((field[1], _tidy(field[1], field[3])))
        elif is_request:  # It may have been meant as a condition, which must not be lost.
            raise h11.RemoteProtocolError("a line is no field")
    return _start_line(first, is_request), fields


def _tidy(name: bytes, value: bytes) -> bytes:
    """A list may have empty items."""
    return value.strip(b" \t," if name.lower() == b"transfer-encoding" else b" \t")


def _join(first: bytes, fields: _Fields) -> bytes:
    return b"\r\n".join([first, *(b"%b: %b" % it for it in fields), b"", b""])
