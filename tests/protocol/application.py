"""An application and its socket, as the pump sees them. It checks every byte that it is given."""

from dataclasses import dataclass, field

from sendonce.protocol.wire.frame import CUT, FIN, RST
from sendonce.proxy.transport.connection import CutOffError
from sendonce.proxy.transport.tcp import MOST_UNSENT, USUAL_UNSENT


@dataclass(eq=False)
class Flow:
    """One direction of a stream."""

    stream: Conversation = field(repr=False)
    data: bytes = field(repr=False)
    ending: int = FIN
    """How its writer stops: FIN, RST or CUT. With 0, it keeps its side open."""
    read_error: OSError | None = None
    """With RST, what its site's read raises, if not a plain reset."""
    saw_cut: bool = False
    """Its reader's connection was told of a CUT, which only TLS can tell from a reset."""
    written: int = 0
    """What the sending site has taken."""
    read: int = 0
    ended: int = 0
    """What its reader saw after the last byte: FIN or RST."""
    stalled: bool = False


class Conversation:
    def __init__(self, up, down):
        self.up, self.down = self.flows = Flow(self, up), Flow(self, down)
        self.ends = []
        self.aborted = False
        """Whether either application has failed, or a site was told to give it up."""


class Socket:
    """An AppConnection that fails as a Linux socket does."""

    cost = 0

    def __init__(self, outgoing, incoming, capacity=USUAL_UNSENT):
        self.outgoing, self.incoming, self.capacity = outgoing, incoming, capacity
        self.on_read = self.on_write = None
        self.offered = 0
        """Bytes that the next read may find. One more than is left shows the end too."""
        self.accepted = 0
        self.let_go = False
        self._ended = self._more = self._dead = False
        self._error = None

    def fail(self):
        """The application goes away. If it had ended its side, that end still stands."""
        flow = self.outgoing
        flow.stream.aborted = True
        if not self._dead:
            self._dead = True
            self._error = ConnectionResetError() if flow.ending in (0, RST) else BrokenPipeError()
            flow.ending = flow.ending or RST

    @property
    def dead(self):
        return self._dead

    @property
    def writable(self):
        return self._dead or self.unsent() <= self.capacity // 2

    def take(self, limit):
        """The application reads. Says whether it got anything."""
        flow, size = self.incoming, min(limit, self.unsent())
        if self._dead or flow.ended:
            return False
        flow.read += size
        if self._ended and flow.read == self.accepted:
            flow.ended = FIN
        return bool(size or flow.ended)

    def recv_into(self, buffer):
        flow = self.outgoing
        size = min(len(buffer), self.offered, len(flow.data) - flow.written)
        if size:
            buffer[:size] = memoryview(flow.data)[flow.written : flow.written + size]
            flow.written += size
            self.offered -= size
            return size
        if not (self.offered and flow.ending):
            raise BlockingIOError
        if flow.ending == RST:
            self.fail()
            if error := self.error():
                raise flow.read_error or error
        elif flow.ending == CUT:
            flow.stream.aborted = True
            raise CutOffError
        return 0  # Also for a reset that a write has already reported.

    def send(self, pieces):
        assert not (self._ended or self.let_go)
        if self._dead:
            raise self.error() or BrokenPipeError
        room = self.capacity * (MOST_UNSENT // USUAL_UNSENT if self._more else 1) - self.unsent()
        if room <= 0:
            raise BlockingIOError
        before = self.accepted
        for piece in pieces:
            piece = memoryview(piece)[: room - (self.accepted - before)]
            assert self.incoming.data.startswith(piece, self.accepted), "a wrong byte was delivered"
            self.accepted += len(piece)
        return self.accepted - before

    def on_readable(self, callback):
        self.on_read = callback

    def on_writable(self, callback):
        self.on_write = callback

    def end(self):
        if self._dead:
            raise self.error() or OSError("not connected")
        flow = self.incoming
        assert (flow.ending, self.accepted) == (FIN, len(flow.data)), "a cut looks like an end"
        self._ended = True

    def unsent(self):
        return self.accepted - self.incoming.read

    def error(self):
        error, self._error = self._error, None
        return error

    def hold_more(self, more):
        self._more = more

    def close(self):
        assert self._ended, "a close without an end would look like one"
        self.let_go, self.on_read, self.on_write = True, None, None

    def cut_off(self):
        flow = self.incoming
        assert flow.ending == CUT, "a reset looks like a close"
        assert self._dead or flow.read == len(flow.data), "the close came before the last byte"
        flow.saw_cut = True
        self.abort()

    def abort(self):
        if not self.let_go:
            self.take(0)
            self.let_go, self.on_read, self.on_write = True, None, None
            self.incoming.ended = self.incoming.ended or RST
