"""TLS that keeps a connection's promises: it half-closes, and a cut is never taken for an end."""

import asyncio
import re
import ssl
from collections.abc import Iterator, Sequence
from contextlib import suppress

from ...protocol.buffers import Bytes
from . import async_io, tls_thread
from .connection import BrokenTlsError, CutOffError
from .readiness import Callback, Readiness
from .tcp import TcpConnection

RECORD = 16 << 10
"""A MemoryBIO never shrinks, so it is given no more than this at a time."""
CHUNK = 64 << 10
"""Bytes in one send, and so about the most that a stalled reader leaves here."""
READS_PER_CALL = 128
MAX_HANDSHAKE = 256 << 10
LINGER = 600.0
"""How long a closed connection waits for a stalled reader to take its last chunk."""

END_TO_END = "leave its clients' TLS end to end, with no --intercept or tls:// for it"
WANTS_CERTIFICATE = f"it wants a client certificate; {END_TO_END}"

_DAMAGED = ("DECRYPTION_FAILED_OR_BAD_RECORD_MAC", "RECORD_LAYER_FAILURE")
"""OpenSSL's reasons for a record that fails its check. Newer releases give only the second."""
_RECORD_HEADER = 5
_ALERT, _HANDSHAKE, _ENCRYPTED = 21, 22, 23
_CERTIFICATE = b"\x0b"
_scratch = memoryview(bytearray(RECORD))


class TlsConnection:
    """The client's side if `server_name` is given, else the server's. `handshake` comes first."""

    cost = 256 << 10
    lingering = 0
    """How many closed connections still hold bytes, which a drain must wait for."""

    def __init__(
        self,
        tcp: TcpConnection,
        context: ssl.SSLContext,
        server_name: str | None = None,
        lax_close: bool = False,
    ) -> None:
        self._tcp = tcp
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(
            self._incoming, self._outgoing, server_name is None, server_name
        )
        self._records = _RecordTracker()
        self._lax_close = lax_close
        self.was_asked_for_certificate = False
        """On the client's side, by the handshake, whether or not that then succeeded."""
        self._is_client = server_name is not None

        self._plain = b""  # The rest of a record, which `end` had to take out of OpenSSL.
        self._peer_ended = False
        self._read_error: OSError | None = None
        self._buffered = Readiness()

        self._backlog = b""  # Ciphertext that the socket has not taken yet.
        self._ended = False
        self._write_error: OSError | None = None
        self._writing: Callback | None = None
        self._linger: asyncio.TimerHandle | None = None

    @property
    def protocol(self) -> str | None:
        """As agreed by ALPN."""
        return self._tls.selected_alpn_protocol()

    @property
    def certificate(self) -> bytes:
        """The server's, in DER, on the client's side."""
        return self._tls.getpeercert(binary_form=True) or b""

    async def handshake(self, first: bytes = b"") -> None:
        """`first` was read from the socket already.

        Raises OSError, such as ssl.SSLError. The caller bounds the time, and aborts.
        """
        self._feed(first)
        received = len(first)
        while not await self._advance_handshake():
            data = await async_io.receive(self._tcp, RECORD)
            received += len(data)
            if not data:
                raise ConnectionResetError("the connection closed during the TLS handshake")
            if received > MAX_HANDSHAKE:
                raise ConnectionAbortedError("the TLS handshake is too long")
            self._feed(data)
        self._records.wants_handshake = False
        self._note_buffered()

    def recv_into(self, buffer: memoryview) -> int:
        filled = min(len(self._plain), len(buffer))
        buffer[:filled], self._plain = self._plain[:filled], self._plain[filled:]
        reads = 0
        while filled < len(buffer) and not self._peer_ended and self._read_error is None:
            try:
                count = self._tls.read(len(buffer) - filled, buffer[filled:])
            except ssl.SSLWantReadError:
                reads += 1
                if reads > READS_PER_CALL or not self._pull():
                    break
            except ssl.SSLZeroReturnError:
                self._peer_ended = True
            except ssl.SSLError as error:
                self._fail(error)
            else:
                assert isinstance(count, int)
                filled += count
                self._peer_ended = count == 0
        if self._outgoing.pending:
            self._send_own_records()
        self._note_buffered()
        if filled or self._peer_ended:
            return filled
        raise self._read_error or BlockingIOError

    def send(self, pieces: Sequence[Bytes]) -> int:
        self._flush()
        if self._write_error is not None:
            raise self._write_error
        if self._backlog:
            raise BlockingIOError
        taken = 0
        for chunk in _chunks(pieces):
            self._backlog = b"".join(self._encrypt(memoryview(chunk)))
            taken += len(chunk)
            self._flush()
            if self._write_error is not None:
                raise self._write_error
            if self._backlog:
                break
        return taken

    def on_readable(self, callback: Callback | None) -> None:
        self._tcp.on_readable(callback)
        self._buffered.watch(callback)

    def on_writable(self, callback: Callback | None) -> None:
        self._writing = callback
        self._watch_socket()

    def end(self) -> None:
        if self._write_error is not None:
            raise self._write_error
        if self._ended:
            return
        # `unwrap` goes on to read the peer's close_notify, and fails for good if it meets data
        # instead. So it must find nothing to read.
        if pending := self._tls.pending():
            self._plain += self._tls.read(pending)
        unread = self._incoming.read()
        with suppress(ssl.SSLWantReadError):
            self._tls.unwrap()
        self._incoming.write(unread)

        owed = bool(self._backlog)
        self._ended = True
        self._backlog += self._outgoing.read()
        self._flush()
        # A peer that said goodbye and left has no use for our close_notify.
        if self._write_error is not None and (owed or not self._peer_ended):
            raise self._write_error

    def unsent(self) -> int:
        return len(self._backlog) + self._tcp.unsent()

    def error(self) -> OSError | None:
        self._write_error = self._write_error or self._tcp.error()
        return self._write_error

    def hold_more(self, more: bool) -> None:
        self._tcp.hold_more(more)

    def close(self) -> None:
        self.on_readable(None)
        self.on_writable(None)
        if not self._backlog:
            self._tcp.close()
        elif self._linger is None:
            TlsConnection.lingering += 1
            loop = asyncio.get_running_loop()
            self._linger = loop.call_later(LINGER, self._stop_lingering, self._tcp.abort)

    def cut_off(self) -> None:
        # The FIN goes first, since closing over unread bytes would send only a reset.
        with suppress(OSError):
            self._tcp.end()
        self.close()

    def abort(self) -> None:
        if self._linger is None:
            self._buffered.watch(None)
            self._backlog, self._writing = b"", None
            self._tcp.abort()

    async def _advance_handshake(self) -> bool:
        try:
            await tls_thread.run(self._tls.do_handshake)
        except ssl.SSLWantReadError:
            done = False
        except ssl.SSLError:
            with suppress(OSError):
                self._tcp.send([self._outgoing.read()])  # The alert tells the other end why.
            raise
        else:
            done = True
        flight = self._outgoing.read()
        self.was_asked_for_certificate |= self._is_client and _holds_certificate(flight)
        await async_io.send_all(self._tcp, flight)
        return done

    def _encrypt(self, chunk: memoryview) -> Iterator[bytes]:
        for start in range(0, len(chunk), RECORD):
            self._tls.write(chunk[start : start + RECORD])
            yield self._outgoing.read()

    def _pull(self) -> bool:
        """Move ciphertext from the socket to OpenSSL, and say whether there was any."""
        try:
            count = self._tcp.recv_into(_scratch)
        except BlockingIOError:
            return False
        except OSError as error:
            self._fail(error)
            return False
        if count:
            self._feed(_scratch[:count])
        elif self._write_error is not None and not isinstance(self._write_error, BrokenPipeError):
            # The kernel reports a reset once. After that, it reads like an end.
            self._fail(self._write_error)
        elif not self._records.at_boundary():
            self._fail(ConnectionResetError("TLS closed inside a record"))
        elif self._lax_close and not self._records.wants_handshake:
            self._peer_ended = True
        else:
            self._fail(CutOffError("TLS closed without close_notify"))
        return count > 0

    def _fail(self, error: OSError) -> None:
        """Reading has failed. Where a target's TLS is the cause, say what went wrong with it."""
        if self._is_client and self._records.wants_handshake:
            # OpenSSL has refused, and servers then leave in any way: by alert, reset or close.
            problem = "it tried to renegotiate, which a TLS hop or interception cannot pass on"
        elif self._is_client and isinstance(error, ssl.SSLError):
            is_damaged = getattr(error, "reason", None) in _DAMAGED
            problem = "a record arrived damaged" if is_damaged else describe(error)
            # In TLS 1.3 a server judges the client after the client's handshake is over.
            if self.was_asked_for_certificate and re.search("certificate|handshake", problem):
                problem = WANTS_CERTIFICATE
        else:
            self._read_error = error
            return
        self._read_error = BrokenTlsError(f"TLS to {self._tls.server_hostname} failed: {problem}")

    def _feed(self, data: Bytes) -> None:
        self._incoming.write(data)
        self._records.follow(data)

    def _note_buffered(self) -> None:
        held = self._plain or self._tls.pending() or self._incoming.pending
        self._buffered.set(bool(held or self._peer_ended or self._read_error))

    def _send_own_records(self) -> None:
        """Reading can make OpenSSL answer, as with an alert."""
        records = self._outgoing.read()
        if len(self._backlog) > 2 * CHUNK:
            self._read_error = ConnectionResetError("TLS failed: the other end reads no answers")
        elif not self._ended:
            self._backlog += records
            self._flush()

    def _flush(self) -> None:
        if not self._backlog:
            return
        try:
            self._backlog = self._backlog[self._tcp.send([self._backlog]) :]
        except BlockingIOError:
            pass
        except OSError as error:
            self._backlog, self._write_error = b"", error
        if self._ended and not self._backlog:
            with suppress(OSError):  # close_notify was the real end; the FIN only repeats it.
                self._tcp.end()
        self._watch_socket()

    def _watch_socket(self) -> None:
        wanted = self._backlog or self._writing is not None
        self._tcp.on_writable(self._socket_writable if wanted else None)

    def _socket_writable(self) -> None:
        self._flush()
        if self._backlog:
            return
        if self._linger is not None:
            self._linger.cancel()
            self._stop_lingering(self._tcp.close)
        elif self._writing is not None:
            self._writing()

    def _stop_lingering(self, let_go: Callback) -> None:
        TlsConnection.lingering -= 1
        let_go()


class _RecordTracker:
    """Follows the headers of the records that arrive, for two things that `ssl` does not tell.

    A close inside a record is a truncation for certain. And a handshake record after the handshake
    is a request to renegotiate, since TLS 1.3, which has none, disguises its own as data.
    """

    def __init__(self) -> None:
        self.wants_handshake = False
        """Whether the last record, alerts aside, was a handshake's."""
        self._header = b""
        self._body_left = 0

    def at_boundary(self) -> bool:
        return not self._header and not self._body_left

    def follow(self, data: Bytes) -> None:
        position = self._body_left
        while position < len(data):
            wanted = _RECORD_HEADER - len(self._header)
            self._header += data[position : position + wanted]
            if len(self._header) < _RECORD_HEADER:
                position = len(data)
            else:
                position += wanted + int.from_bytes(self._header[3:])
                if self._header[0] != _ALERT:
                    self.wants_handshake = self._header[0] == _HANDSHAKE
                self._header = b""
        self._body_left = position - len(data)


def server_context() -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.options |= ssl.OP_NO_RENEGOTIATION
    # A client that only uploads never reads a ticket, and its close would then be a reset.
    context.num_tickets = 0
    return context


def _holds_certificate(flight: bytes) -> bool:
    """Whether a client's records answer a request for a certificate, if only with an empty list.

    The ssl module does not say. In TLS 1.2 that answer comes first, in the clear. In TLS 1.3 it is
    one more encrypted record, beside the one that ends the handshake.
    """
    if flight[:1] == bytes([_HANDSHAKE]):
        return flight[_RECORD_HEADER:].startswith(_CERTIFICATE)
    encrypted = 0
    while flight:
        encrypted += flight[0] == _ENCRYPTED
        flight = flight[_RECORD_HEADER + int.from_bytes(flight[3:_RECORD_HEADER]) :]
    return encrypted > 1


def describe(error: OSError) -> str:
    """A few words, without OpenSSL's codes and source lines."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return error.verify_message.rstrip(".")
    if isinstance(error, ssl.SSLError) and getattr(error, "reason", None):
        return error.reason.lower().replace("_", " ")
    return error.strerror or str(error) or "timed out"


def _chunks(pieces: Sequence[Bytes]) -> Iterator[bytes]:
    """The same bytes, regrouped so that small pieces share a record."""
    parts: list[memoryview] = []
    room = CHUNK
    for piece in pieces:
        rest = memoryview(piece)
        while len(rest) >= room:
            yield b"".join([*parts, rest[:room]])
            parts, rest, room = [], rest[room:], CHUNK
        parts.append(rest)
        room -= len(rest)
    if room < CHUNK:
        yield b"".join(parts)
