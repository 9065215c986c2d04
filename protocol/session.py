"""One site's end of a link: its streams, and the messages that move them. It outlives a link."""

from dataclasses import dataclass

from xxhash import xxh3_64_intdigest

from .buffers import Bytes
from .errors import ProtocolError
from .stream.context import Context
from .stream.receiver import Receiver
from .stream.sender import Sender
from .wire.limits import MAX_STREAMS
from .wire.messages import (
    MAX_REASON,
    Ack,
    Close,
    Drain,
    Message,
    Open,
    Opened,
    Ping,
    Pong,
    Repair,
    Reset,
    Rewind,
    Slice,
    Sync,
    pack,
    unpack,
)
from .wire.request import Cause, Request

# The peer may hear of a new stream just before it hears that an old one is over.
OPEN_MARGIN = 1024
MAX_ROUND_TRIP = 10.0
MAX_WAITING_CONTROL = 4 * MAX_STREAMS
"""Control messages that the peer may leave unread."""
# Past this many, resets go without their reasons, which would be most of the memory.
TERSE_BACKLOG = 256


class Stream:
    __slots__ = ("confirmed", "id", "receiver", "request", "sender")

    def __init__(self, id: int, request: Request, context: Context, opened_here: bool) -> None:
        self.id = id
        self.request = request
        self.confirmed = False
        # Stand-ins for the block before the first, so that a stream's start is predicted too.
        target = f"{request.host}:{request.port}".encode()
        asking, replying = xxh3_64_intdigest(target, 0), xxh3_64_intdigest(target, 1)
        self.sender = Sender(id, request, context, asking if opened_here else replying)
        self.receiver = Receiver(id, request, context, replying if opened_here else asking)


@dataclass(frozen=True, slots=True)
class StreamOpened:
    stream: Stream


@dataclass(frozen=True, slots=True)
class StreamReset:
    stream: Stream
    cause: Cause
    reason: str


@dataclass(frozen=True, slots=True)
class PeerDraining:
    pass


@dataclass(frozen=True, slots=True)
class PeerClosed:
    reason: str


Event = StreamOpened | StreamReset | PeerDraining | PeerClosed


class Session:
    """After any call, the streams in `context.ready` should be looked at again."""

    def __init__(self, context: Context, dialler: bool) -> None:
        self.context = context
        self.streams: dict[int, Stream] = {}
        self.round_trip = 0.0
        self.opened = 0
        """Streams ever opened from here."""
        self._scheduler = context.scheduler
        # The dialler's streams are odd, and the other site's even.
        self._parity = int(dialler)
        self._last_opened = self._parity
        self._last_seen = 0
        self._own_count = 0
        self._pong: int | None = None
        self._draining = False

    def open(self, request: Request) -> Stream | None:
        """None if there is no room for another stream."""
        crowded = max(self._own_count, self._scheduler.backlog) >= MAX_STREAMS - OPEN_MARGIN
        if crowded or not self.context.budget.admit(streams=1):
            return None
        self._last_opened += 2
        self._own_count += 1
        self.opened += 1
        stream = Stream(self._last_opened, request, self.context, opened_here=True)
        self.streams[stream.id] = stream
        self._scheduler.put(Open(stream.id, request))
        return stream

    def confirm(self, stream: Stream) -> None:
        """Say that the target was reached, if the peer asked to hear that."""
        stream.confirmed = True
        if stream.request.confirm:
            self._scheduler.put(Opened(stream.id))

    def reset(self, stream: Stream, cause: Cause, reason: str) -> None:
        if stream.id in self.streams:
            self.remove(stream)
            limit = MAX_REASON if self._scheduler.backlog < TERSE_BACKLOG else 0
            # Cut by bytes, so that a packet of these stays within its limit.
            reason = reason.encode(errors="replace")[:limit].decode(errors="ignore")
            self._scheduler.put(Reset(stream.id, cause, reason))

    def remove(self, stream: Stream) -> None:
        """Forget a stream without a word, as when both directions have finished."""
        if self.streams.pop(stream.id, None) is not None:
            # After a clean end, the last acknowledgement must still go.
            if not (stream.sender.finished and stream.receiver.ending):
                self._scheduler.withdraw_report(stream.receiver)
            stream.sender.close()
            stream.receiver.close()
            self.context.budget.admit(streams=-1)
            self._own_count -= self._is_own(stream.id)

    def ping(self, now: float) -> None:
        self._scheduler.put(Ping(int(now * 1e6)))

    def drain(self) -> None:
        self._draining = True
        self._scheduler.put(Drain())

    def next_packet(self, size: int, now: float) -> bytes | None:
        """Up to about `size` bytes for the link, or None if there is nothing to say."""
        messages: list[Message] = []
        self._scheduler.release_reports(now)
        while not messages and self._scheduler.busy:
            messages = self._scheduler.take(size, now, self.round_trip)
        if self._pong is not None:
            messages.append(Pong(self._pong))
            self._pong = None
        return pack(messages) if messages else None

    def receive(self, packet: Bytes, now: float, events: list[Event]) -> None:
        """Adds to `events`, which are to be handled even if this raises ProtocolError."""
        if self._scheduler.backlog > MAX_WAITING_CONTROL:
            raise ProtocolError("the peer does not read the answers to its messages")
        for message in unpack(packet):
            if isinstance(message, Slice | Ack | Repair | Rewind | Opened | Reset):
                if (stream := self._stream(message.stream)) is not None:
                    self._on_stream_message(stream, message, events)
            elif isinstance(message, Open):
                self._on_open(message, events)
            elif isinstance(message, Ping):
                self._pong = message.stamp
                self._scheduler.wake()
            elif isinstance(message, Pong):
                self.round_trip = min(max(now - message.stamp / 1e6, 0), MAX_ROUND_TRIP)
            elif isinstance(message, Drain):
                events.append(PeerDraining())
            elif isinstance(message, Close):
                events.append(PeerClosed(message.reason))
                return
            else:
                raise ProtocolError("a Sync came in the middle of a link")

    def sync(self, resumed: bool) -> Sync:
        """What to tell the peer on a new link. Nothing more may come from the old one."""
        positions = [(stream.id, stream.receiver.expected) for stream in self.streams.values()]
        return Sync(resumed, self._last_seen, positions)

    def attach(self, theirs: Sync, events: list[Event]) -> None:
        """Carry on over a new link, from where the peer says that it is."""
        self._scheduler.clear()
        positions = dict(theirs.streams)
        for stream in list(self.streams.values()):
            own = self._is_own(stream.id)
            if stream.id not in positions:
                if not (own and stream.id > theirs.last_seen):
                    self.remove(stream)
                    events.append(StreamReset(stream, Cause.LINK_LOST, "the peer no longer has it"))
                    continue
                self._scheduler.put(Open(stream.id, stream.request))
            elif stream.confirmed and not own:
                self.confirm(stream)
            stream.sender.resume(positions.pop(stream.id, 0))
            stream.receiver.resume()
            self.context.ready[stream.id] = None
        # The rest have ended here, but for those whose Open was lost, which the peer will repeat.
        for id in positions:
            if self._is_own(id) or id <= self._last_seen:
                self._scheduler.put(Reset(id, Cause.LINK_LOST, "the peer no longer has it"))
        if self._draining:
            self.drain()

    def _is_own(self, id: int) -> bool:
        return id % 2 == self._parity

    def _stream(self, id: int) -> Stream | None:
        stream = self.streams.get(id)
        if stream is None and id > (self._last_opened if self._is_own(id) else self._last_seen):
            raise ProtocolError(f"stream {id} was never opened")
        return stream

    def _on_open(self, message: Open, events: list[Event]) -> None:
        if self._is_own(message.stream) or message.stream <= self._last_seen:
            raise ProtocolError(f"stream {message.stream} was opened out of turn")
        if len(self.streams) - self._own_count >= MAX_STREAMS:
            raise ProtocolError(f"the peer opened more than {MAX_STREAMS} streams")
        self._last_seen = message.stream
        if not self.context.budget.admit(streams=1):
            reason = "the far site has no room for more streams; raise its --buffer-size"
            self._scheduler.put(Reset(message.stream, Cause.OVERLOADED, reason))
            return
        stream = Stream(message.stream, message.request, self.context, opened_here=False)
        self.streams[stream.id] = stream
        events.append(StreamOpened(stream))

    def _on_stream_message(
        self,
        stream: Stream,
        message: Slice | Ack | Repair | Rewind | Opened | Reset,
        events: list[Event],
    ) -> None:
        if isinstance(message, Slice):
            if not stream.receiver.on_slice(message):
                return
        elif isinstance(message, Ack):
            stream.sender.on_ack(message.delivered, message.window)
        elif isinstance(message, Repair):
            stream.sender.on_repair(message.index, message.segments)
        elif isinstance(message, Rewind):
            stream.sender.rewind(message.index)
        elif isinstance(message, Opened):
            if not self._is_own(stream.id):
                raise ProtocolError("the peer confirmed a stream that it opened itself")
            stream.confirmed = True
        else:
            self.remove(stream)
            known = message.cause <= max(Cause)
            cause = Cause(message.cause) if known else Cause.ABORTED
            events.append(StreamReset(stream, cause, message.reason))
            return
        self.context.ready[stream.id] = None
