"""WebSocket's framing (RFC 6455), without extensions. It does no I/O."""

import hashlib
import random
import struct
from base64 import b64encode

from ...protocol.buffers import Bytes
from ...protocol.codec import kernel
from ...protocol.errors import ProtocolError
from ...protocol.wire.limits import MAX_PACKET

CONTINUATION, TEXT, BINARY, CLOSE, PING, PONG = 0, 1, 2, 8, 9, 10

_FINAL = _MASKED = 0x80
_MAX_CONTROL = 125
_MAX_HEADER = 14
_KEY_SIZE = 4
_LONG_LENGTHS = {126: 2, 127: 8}
"""These lengths say that the real one follows, in so many bytes."""
_ACCEPT_SUFFIX = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"


def accept_key(key: bytes) -> bytes:
    """A server's answer to the client's Sec-WebSocket-Key."""
    return b64encode(hashlib.sha1(key + _ACCEPT_SUFFIX, usedforsecurity=False).digest())


def make_frame(opcode: int, payload: Bytes, masked: bool) -> bytearray:
    size, first, mask_bit = len(payload), _FINAL | opcode, _MASKED * masked
    if size < 126:
        frame = bytearray((first, mask_bit | size))
    elif size < 1 << 16:
        frame = bytearray(struct.pack("!BBH", first, mask_bit | 126, size))
    else:
        frame = bytearray(struct.pack("!BBQ", first, mask_bit | 127, size))
    if masked:
        frame += (key := random.getrandbits(32).to_bytes(_KEY_SIZE))
        frame += payload
        kernel.mask(memoryview(frame)[len(frame) - size :], key)
    else:
        frame += payload
    return frame


class FrameReader:
    """Copies each payload once, into a buffer of its own size."""

    __slots__ = ("_filled", "_first", "_fragments", "_header", "_key", "_payload")

    def __init__(self) -> None:
        self._header = b""
        """As much as has come of one that is not whole."""
        self._first = self._filled = 0
        self._key = b""
        self._payload: bytearray | None = None
        self._fragments: bytearray | None = None
        """Of a message that something on the way has split."""

    def read(self, data: memoryview) -> tuple[memoryview, int, bytearray | None]:
        """Takes at most one frame. Gives the rest, and any message that it ends with its opcode."""
        if self._payload is None:
            data = self._read_header(data)
            if self._payload is None:
                return data, 0, None
        payload, start = self._payload, self._filled
        size = min(len(payload) - start, len(data))
        memoryview(payload)[start : start + size] = data[:size]
        if start + size < len(payload):
            self._filled += size
            return data[size:], 0, None
        self._payload, self._filled = None, 0
        if self._key:
            kernel.mask(payload, self._key)
        if self._first == _FINAL | BINARY or self._first & CLOSE:
            return data[size:], self._first - _FINAL, payload
        return data[size:], BINARY, self._join(payload)

    def _read_header(self, data: memoryview) -> memoryview:
        header = self._header + data[:_MAX_HEADER]
        second = header[1] if len(header) > 1 else 0
        key_at = 2 + _LONG_LENGTHS.get(size := second & ~_MASKED, 0)
        end = key_at + _KEY_SIZE if second & _MASKED else key_at
        if len(header) < end:
            self._header = header
            return data[len(data) :]
        if key_at > 2:
            size = int.from_bytes(header[2:key_at])
        if header[0] != _FINAL | BINARY or size > MAX_PACKET or self._fragments is not None:
            self._check(header[0], size)
        rest = data[end - len(self._header) :]
        self._first, self._key, self._header = header[0], header[key_at:end], b""
        self._payload = kernel.blank(size)
        return rest

    def _check(self, first: int, size: int) -> None:
        opcode = first & ~_FINAL
        if opcode == TEXT:
            raise ProtocolError("a text message came where only binary ones may")
        if opcode in (CLOSE, PING, PONG):
            if size > _MAX_CONTROL or not first & _FINAL:
                raise ProtocolError("bad WebSocket message: a control frame is long or split")
        elif opcode != (BINARY if self._fragments is None else CONTINUATION):
            raise ProtocolError(f"bad WebSocket message: a frame of kind {opcode} is out of place")
        elif (size := size + len(self._fragments or b"")) > MAX_PACKET:
            raise ProtocolError(f"bad WebSocket message: size {size} exceeds limit {MAX_PACKET}")

    def _join(self, fragment: bytearray) -> bytearray | None:
        message = self._fragments or bytearray()
        message += fragment
        self._fragments = None if self._first & _FINAL else message
        return message if self._first & _FINAL else None
