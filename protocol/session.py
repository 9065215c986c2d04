"""One site's end of a session: its streams, and the messages that move them. It outlives a link."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from .buffers import Bytes
from .control import MAX_WAITING_RESETS
from .errors import ProtocolError
from .receive.receiving import Receiving
from .resume import MAX_STREAMS_IN_SYNC, SyncState
from .send.frame_size import FrameSize
from .send.sending import Sending
from .stream import Failure, Stream
from .wire.hello import CREDIT, LONG_SYNC, SIGNATURES, START_TLS
from .wire.limits import MAX_STREAMS
from .wire.messages import (
    Ack,
    Close,
    Credit,
    Drain,
    Message,
    Offer,
    Open,
    Opened,
    Partial,
    Ping,
    Pong,
    Repair,
    Reset,
    Rewind,
    Settled,
    Signatures,
    Slice,
    StartTls,
    Stock,
    TlsStarted,
    pack,
    unpack,
)
from .wire.request import Cause, Request

# The peer may hear of a new stream just before it hears that an old one is over.
OPEN_MARGIN = 1024
MAX_ROUND_TRIP = 10.0

_StreamMessage = Slice | Ack | Repair | Rewind | Opened | Reset | TlsStarted
_FORGOTTEN = Failure(Cause.LINK_LOST, "the peer no longer has it")


@dataclass(frozen=True, slots=True)
class StreamOpened:
    stream: Stream


@dataclass(frozen=True, slots=True)
class TlsWanted:
    """The target's connection must not be read again until it speaks TLS."""

    stream: Stream
    offer: StartTls


@dataclass(frozen=True, slots=True)
class BodyArrived:
    """Best decoded at once, so that it does not wait for the rest of its packet."""

    stream: Stream


@dataclass(frozen=True, slots=True)
class StreamCrashed:
    """A fault of our own, while a message about the stream was handled."""

    stream: Stream
    error: Exception


@dataclass(frozen=True, slots=True)
class PeerDraining:
    pass


@dataclass(frozen=True, slots=True)
class PeerClosed:
    reason: str


Event = StreamOpened | TlsWanted | BodyArrived | StreamCrashed | PeerDraining | PeerClosed


class Session:
    """After any call, the streams in `context.ready` should be looked at again."""

    def __init__(self, sending: Sending, receiving: Receiving, dialler: bool) -> None:
        self.context = context = sending.context
        self.sending = sending
        self.receiving = receiving
        self.streams: dict[int, Stream] = {}
        """Those that the peer still has a part in."""
        self.round_trip = 0.0
        self.opened = 0
        """Streams ever opened from here."""
        self._scheduler = context.scheduler
        # The dialler's streams are odd, and the other site's even.
        self._parity = int(dialler)
        self._last_opened = self._parity
        self._last_seen = 0
        self._own_count = 0
        self._draining = False
        self._stock = Stock(False, 0)
        self._stock_is_news = False
        """Whether it has changed since the last Sync, while there was no link."""

    def open(self, request: Request) -> Stream | None:
        """None if there is no room for another stream."""
        if self._own_count >= MAX_STREAMS - OPEN_MARGIN or not self._admit_stream():
            return None
        self._last_opened += 2
        self._own_count += 1
        self.opened += 1
        self._scheduler.control.open(self._last_opened, request)
        return self._add(self._last_opened, request)

    def ping(self, now: float) -> None:
        self._scheduler.control.put_latest(Ping(int(now * 1e6)))

    def drain(self) -> None:
        self._draining = True
        self._scheduler.control.drain()

    def tell_stock(self, stock: Stock) -> None:
        """For the next link's start, or at once if there is one."""
        self._stock, self._stock_is_news = stock, not self.context.linked
        if self.context.linked and SIGNATURES in self.context.features:
            self._scheduler.control.put_latest(stock)

    def tick(self, now: float) -> None:
        """About once a second."""
        self.context.budget.divide()
        self.receiving.granted.review(now, self.round_trip)
        self.sending.offers.tick(now, self.round_trip, self.context.linked)
        self.receiving.signer.tick(now)

    def close(self, reason: str) -> None:
        """For good. Each stream is reset, after the bytes that have already arrived."""
        for stream in list(self.streams.values()):
            stream.on_peer_gone(Failure(Cause.LINK_LOST, reason))
        self.receiving.granted.close()
        self.sending.offers.close()
        self.receiving.signer.close()

    def next_packet(self, size: int, now: float) -> bytes | None:
        """Up to about `size` bytes for the link, or None if there is nothing to say."""
        scheduler = self._scheduler
        self.sending.unpack.link.clock = now
        # It goes first, since the acknowledgements behind it may count on a lower limit.
        credit = self.receiving.granted.news(now, self.round_trip)
        messages: list[Message] = []
        scheduler.release_reports(now)
        while not messages and scheduler.busy:
            messages = scheduler.take(size, now, self.round_trip)
        if credit is not None:
            messages.insert(0, credit)
        if not messages:
            return None
        packet = pack(messages)
        self.sending.frame_size.note_packet(len(packet), scheduler.queued > 0, now)
        return packet

    def receive(self, packet: Bytes, now: float) -> Iterator[Event]:
        """Each message is taken in once the events before it have been handled."""
        control = self._scheduler.control
        if control.waiting_resets > MAX_WAITING_RESETS:
            raise ProtocolError("the peer does not read the answers to its messages")
        for message in unpack(packet):
            if isinstance(message, _StreamMessage):
                if (stream := self._stream(message.stream)) is None:
                    continue
                try:
                    has_body = self._on_stream_message(stream, message, now)
                except ProtocolError:
                    raise
                except Exception as error:
                    yield StreamCrashed(stream, error)
                else:
                    if has_body:
                        yield BodyArrived(stream)
            elif isinstance(message, Open):
                if (stream := self._on_open(message)) is not None:
                    yield StreamOpened(stream)
            elif isinstance(message, StartTls) and START_TLS in self.context.features:
                if self._is_own(message.stream):
                    raise ProtocolError("the peer asked for TLS on a stream that it did not open")
                if (stream := self._stream(message.stream)) and stream.on_tls_offer(message):
                    yield TlsWanted(stream, message)
            elif isinstance(message, Credit) and CREDIT in self.context.features:
                self.sending.credit.on_credit(message)
            elif isinstance(message, Settled) and CREDIT in self.context.features:
                self.receiving.granted.on_settled(message.serial)
            elif isinstance(message, Offer) and SIGNATURES in self.context.features:
                self.receiving.signer.on_offer(message)
            elif isinstance(message, Signatures):
                self.sending.offers.on_signatures(message)
            elif isinstance(message, Stock) and SIGNATURES in self.context.features:
                self.sending.offers.on_stock(message)
            elif isinstance(message, Ping):
                control.put_latest(Pong(message.stamp))
            elif isinstance(message, Pong):
                self.round_trip = min(max(now - message.stamp / 1e6, 0), MAX_ROUND_TRIP)
            elif isinstance(message, Drain):
                yield PeerDraining()
            elif isinstance(message, Close):
                yield PeerClosed(message.reason)
                return
            else:
                raise ProtocolError(f"a {type(message).__name__} came in the middle of a link")

    def sync(self, resumed: bool, now: float) -> list[bytes]:
        """The packets that start a new link. Nothing more may come from the old one."""
        state = SyncState(resumed, self._last_seen)
        for stream in self.streams.values():
            state.positions.append((stream.id, stream.receiver.queue.expected))
            state.partials += stream.receiver.partials()
        state.credit = self.receiving.granted.restate(now, self.round_trip)
        state.stock = self._stock if SIGNATURES in self.context.features else None
        self._stock_is_news = False
        return state.packets(self.context.features)

    def attach(self, theirs: SyncState) -> None:
        """Carry on over a new link, from where the peer says that it is."""
        self._scheduler.clear()
        self.sending.frame_size = FrameSize(self.sending.unpack.link)
        control, positions = self._scheduler.control, dict(theirs.positions)
        if theirs.credit is not None:
            self.sending.credit.on_credit(theirs.credit)
        if theirs.stock is not None:
            self.sending.offers.on_stock(theirs.stock)
        if self._stock_is_news:
            self.tell_stock(self._stock)
        self.receiving.signer.close()
        self.sending.offers.resume()
        partials: defaultdict[int, list[Partial]] = defaultdict(list)
        for partial in theirs.partials:
            partials[partial.stream].append(partial)
        for stream in list(self.streams.values()):
            own = self._is_own(stream.id)
            if stream.id not in positions:
                if not (own and stream.id > theirs.last_seen):
                    stream.on_peer_gone(_FORGOTTEN)
                    continue
                control.open(stream.id, stream.request)
            else:
                stream.repeat_opening(own)
            stream.resume(positions.pop(stream.id, 0), partials.get(stream.id, []))
        # The rest have ended here, but for those whose Open was lost, which the peer will repeat.
        for id in positions:
            if self._is_own(id) or id <= self._last_seen:
                control.reset(id, *_FORGOTTEN)
        if self._draining:
            self.drain()

    def _is_own(self, id: int) -> bool:
        return id % 2 == self._parity

    def _admit_stream(self) -> bool:
        resumable = LONG_SYNC in self.context.features or len(self.streams) < MAX_STREAMS_IN_SYNC
        return resumable and self.context.budget.admit(streams=1)

    def _add(self, id: int, request: Request) -> Stream:
        stream = Stream(id, request, self.sending, self.receiving, self._is_own(id), self._remove)
        self.streams[id] = stream
        return stream

    def _remove(self, id: int) -> None:
        del self.streams[id]
        self._own_count -= self._is_own(id)

    def _stream(self, id: int) -> Stream | None:
        stream = self.streams.get(id)
        if stream is None and id > (self._last_opened if self._is_own(id) else self._last_seen):
            raise ProtocolError(f"stream {id} was never opened")
        return stream

    def _on_open(self, message: Open) -> Stream | None:
        if self._is_own(message.stream) or message.stream <= self._last_seen:
            raise ProtocolError(f"stream {message.stream} was opened out of turn")
        if len(self.streams) - self._own_count >= MAX_STREAMS:
            raise ProtocolError(f"the peer opened more than {MAX_STREAMS} streams")
        self._last_seen = message.stream
        if self._admit_stream():
            return self._add(message.stream, message.request)
        reason = "the far site has no room for more streams; raise its --buffer-size"
        self._scheduler.control.reset(message.stream, Cause.OVERLOADED, reason)
        return None

    def _on_stream_message(self, stream: Stream, message: _StreamMessage, now: float) -> bool:
        """Whether it has completed a body."""
        if isinstance(message, Slice):
            return stream.receiver.on_slice(message)
        if isinstance(message, Ack):
            stream.sender.on_ack(message.frames, message.window)
            self.sending.unpack.link.note_ack(now)
        elif isinstance(message, Repair):
            stream.send_pipeline.on_repair(message.index, message.segments)
        elif isinstance(message, Rewind):
            stream.sender.rewind(message.index)
        elif isinstance(message, Opened):
            if not self._is_own(stream.id):
                raise ProtocolError("the peer confirmed a stream that it opened itself")
            stream.confirmed = True
        elif isinstance(message, TlsStarted):
            if not self._is_own(stream.id):
                raise ProtocolError("the peer started TLS on a stream that it opened itself")
            stream.on_tls_answer(message)
        else:
            cause = Cause(message.cause) if message.cause <= max(Cause) else Cause.ABORTED
            stream.on_peer_gone(Failure(cause, message.reason))
        self.context.ready[stream.id] = None
        return False
