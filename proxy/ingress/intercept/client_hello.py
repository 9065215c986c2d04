"""Reads which protocols a TLS client offers (RFC 8446, 4.1.2 and RFC 7301). No I/O.

The ssl module tells only once it has chosen one, and here the target must choose.
"""

from ....protocol.wire.limits import KIB, MAX_PROTOCOL_NAME, MAX_PROTOCOLS

MAX_HELLO = 64 * KIB
MAX_RECORDS = 64

_HANDSHAKE_RECORD, _RECORD_HEADER = b"\x16\x03", 5
_CLIENT_HELLO, _MESSAGE_HEADER = 1, 4
_VERSION_AND_RANDOM = 34
_ALPN = b"\x00\x10"


class NotTlsError(Exception):
    pass


def offered_protocols(data: bytes) -> tuple[str, ...] | None:
    """From a client's first bytes. None if more are needed to tell."""
    if (hello := _whole_hello(data)) is None:
        if len(data) >= MAX_HELLO:
            raise NotTlsError
        return None
    rest = hello[_VERSION_AND_RANDOM:]
    for width in (1, 2, 1):  # The session, the ciphers and the kinds of compression.
        _, rest = _counted(rest, width)
    extensions = _counted(rest, 2)[0] if rest else rest
    while extensions:
        kind = extensions[:2]
        value, extensions = _counted(extensions[2:], 2)
        if kind == _ALPN:
            return _names(_counted(value, 2)[0])
    return ()


def _whole_hello(data: bytes) -> memoryview | None:
    message, at = b"", 0
    for _ in range(MAX_RECORDS):
        header = data[at : at + _RECORD_HEADER]
        if not _HANDSHAKE_RECORD.startswith(header[:2]):
            break
        start, at = at + _RECORD_HEADER, at + _RECORD_HEADER + int.from_bytes(header[3:])
        message += data[start:at]
        if message and message[0] != _CLIENT_HELLO:
            break
        if at > len(data):
            return None
        if len(message) >= (end := _MESSAGE_HEADER + int.from_bytes(message[1:_MESSAGE_HEADER])):
            return memoryview(message)[_MESSAGE_HEADER:end]
    raise NotTlsError


def _names(listed: memoryview) -> tuple[str, ...]:
    """Leaves out those that cannot be passed on, such as the nonsense that browsers add."""
    names: list[str] = []
    while listed and len(names) < MAX_PROTOCOLS:
        raw, listed = _counted(listed, 1)
        name = str(raw, "latin-1")
        if 0 < len(name) <= MAX_PROTOCOL_NAME and name.isascii() and name.isprintable():
            names.append(name)
    return tuple(names)


def _counted(data: memoryview, width: int) -> tuple[memoryview, memoryview]:
    """A field that starts with its length, and what follows it."""
    end = width + int.from_bytes(data[:width])
    if end > len(data):
        raise NotTlsError
    return data[width:end], data[end:]
