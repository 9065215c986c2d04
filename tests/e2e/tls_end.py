"""One end of a TLS connection that, unlike an SSLSocket, can half-close."""

import ssl

CLOSE_NOTIFY, BARE_CLOSE, RESET = "close_notify", "a close without close_notify", "a reset"


class Tls:
    def __init__(self, sock, context, name=None):
        self.sock, self._in, self._out = sock, ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._in, self._out, name is None, name)
        self._drive(self._tls.do_handshake)

    def _flush(self):
        if self._out.pending:
            self.sock.sendall(self._out.read())

    def _drive(self, step, *arguments):
        while True:
            try:
                result = step(*arguments)
            except ssl.SSLWantReadError:
                self._flush()
                if not (data := self.sock.recv(1 << 16)):
                    raise EOFError("TCP ended with no close_notify") from None
                self._in.write(data)
            else:
                self._flush()
                return result

    def sendall(self, data):
        self._drive(self._tls.write, data)

    def recv(self, size):
        try:
            return self._drive(self._tls.read, size)
        except ssl.SSLZeroReturnError:
            return b""

    def recv_into(self, buffer):
        data = self.recv(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def end(self):
        try:
            self._tls.unwrap()
        except ssl.SSLWantReadError:
            pass  # It would go on to wait for the peer's close_notify.
        finally:
            self._flush()


def read_with_ending(tls):
    """All that arrives, and how it ended."""
    data = bytearray()
    try:
        while piece := tls.recv(1 << 18):
            data += piece
    except EOFError:
        return data, BARE_CLOSE
    except ConnectionResetError:
        return data, RESET
    return data, CLOSE_NOTIFY
