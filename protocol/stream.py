"""One stream at one site: it turns what happens into the events of `states.py`, and obeys it."""

from collections.abc import Callable
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from .buffers import Bytes
from .codec.sniff import Sniffer
from .errors import ProtocolError
from .receive.pipeline import Receiver
from .receive.receiving import Receiving
from .send.pipeline import SendPipeline
from .send.privacy import PrivateParts
from .send.sender import Sender
from .send.sending import Sending
from .states import TRAITS, TRANSITIONS, Event, State
from .wire.frame import CUT, FIN, RST
from .wire.hello import START_TLS, UNPACK
from .wire.messages import Partial, StartTls, TlsStarted
from .wire.request import Cause, Request


class Failure(NamedTuple):
    cause: Cause = Cause.ABORTED
    reason: str = ""


class Stream:
    __slots__ = (
        "_context", "_on_leaving", "_progress", "_progress_at", "confirmed", "ending", "failure",
        "id", "receiver", "request", "send_pipeline", "sender", "state", "tls_answer",
        "tls_offer", "traits", "unacknowledged",
    )  # fmt: skip

    def __init__(
        self,
        id: int,
        request: Request,
        sending: Sending,
        receiving: Receiving,
        opened_here: bool,
        on_leaving: Callable[[int], None],
    ) -> None:
        self.id = id
        self.request = request
        self.state = State.OPEN
        self.traits = TRAITS[self.state]
        self.confirmed = False
        self.tls_offer: StartTls | None = None
        self.tls_answer: TlsStarted | None = None
        self.failure: Failure | None = None
        """Why it ends in a reset, once that is certain."""
        self.ending = 0
        """The flags with which the application's side ended, if it has."""
        self.unacknowledged = 0
        """Bytes that the peer was not known to have when the stream left its session."""
        # Stand-ins for the block before the first, so that a stream's start is predicted too.
        target = f"{request.host}:{request.port}".encode()
        asking, replying = xxh3_64_intdigest(target, 0), xxh3_64_intdigest(target, 1)
        self.sender = Sender(id, sending, Sniffer(request, UNPACK in sending.context.features))
        start = asking if opened_here else replying
        self.send_pipeline = SendPipeline(request, sending, self.sender, start)
        self.receiver = Receiver(id, request, receiving, replying if opened_here else asking)
        self._context = sending.context
        self._on_leaving = on_leaving
        self._progress: object = None
        self._progress_at = 0.0

    @property
    def is_flushed(self) -> bool:
        """Whether the peer is gone, and the application has been handed all that it left."""
        return not self.traits.has_peer and self.receiver.queue.is_empty

    @property
    def ends_cut_off(self) -> bool:
        """Whether the peer's application closed without its proof, and all that it sent is here."""
        return self.state is State.FLUSHING_WHOLE and self.receiver.queue.ending == CUT

    def confirm(self) -> None:
        """Say that the target was reached, if the peer asked to hear that."""
        self.confirmed = True
        if self.request.confirm and self.traits.has_peer:
            self._context.scheduler.control.confirm(self.id)

    @property
    def peer_can_start_tls(self) -> bool:
        return START_TLS in self._context.features

    @property
    def is_untouched(self) -> bool:
        """Whether neither application has yet said anything, or ended."""
        silent = not (self.send_pipeline.written or self.receiver.queue.expected)
        return silent and self.state is State.OPEN

    def offer_tls(self, protocols: tuple[str, ...]) -> None:
        """The peer sets `tls_answer`, resets the stream, or sends what the target said first."""
        self.tls_offer = StartTls(self.id, protocols)
        self._context.scheduler.control.put_tls_step(self.tls_offer)

    def on_tls_offer(self, offer: StartTls) -> bool:
        """Whether to start it. The offer may be a repeat, or have crossed the target's greeting."""
        if not self.confirmed or self.request.tls:
            raise ProtocolError("the peer asked for TLS on a stream that cannot start it")
        if self.tls_offer is not None or not self.is_untouched:
            return False
        self.tls_offer = offer
        return True

    def answer_tls(self, answer: TlsStarted) -> None:
        self.tls_answer = answer
        if self.traits.has_peer:
            self._context.scheduler.control.put_tls_step(answer)

    def on_tls_answer(self, answer: TlsStarted) -> None:
        if answer == self.tls_answer:
            return  # Repeated on a new link.
        # Bytes from before the handshake must never pass for the verified target's.
        if self.tls_offer is None or self.tls_answer is not None or not self.is_untouched:
            raise ProtocolError("the peer started TLS out of turn")
        if answer.protocol not in (None, *self.tls_offer.protocols):
            raise ProtocolError("the peer agreed to a protocol that was not offered")
        self.tls_answer = answer
        self.send_pipeline.private_parts = PrivateParts()

    def repeat_opening(self, opened_here: bool) -> None:
        """What the last link may have lost of it."""
        if not opened_here:
            if self.confirmed:
                self.confirm()
            if self.tls_answer is not None:
                self.answer_tls(self.tls_answer)
        elif self.tls_offer is not None and self.tls_answer is None:
            self.offer_tls(self.tls_offer.protocols)

    def allowance(self) -> int:
        """How many bytes `write` may be given now."""
        return self.send_pipeline.allowance() if self.traits.reads else 0

    def write(self, data: memoryview, then: Event | None = None) -> None:
        """Take bytes from the application. `then` is what ended the read, if it was the last."""
        if data:
            self.send_pipeline.write(data, then is not None, self.receiver.queue.taken)
        if then is not None:
            self.handle(then)

    def readable(self) -> list[Bytes] | None:
        """Bytes for the application, which `receiver.queue.consumed` must then hear about."""
        return self.receiver.queue.readable() if self.traits.writes else None

    def take_end(self) -> bool:
        """True, once, when the application is to be given its EOF. END_DELIVERED follows."""
        return self.traits.writes and self.receiver.queue.take_end()

    def advance(self) -> None:
        """Draw the conclusions from what has arrived and been acknowledged."""
        queue = self.receiver.queue
        self.send_pipeline.answer_repairs()
        if queue.ending and self.traits.has_peer:
            if not self.traits.writes:
                # If both connections have failed, each site would wait for the other to deliver.
                queue.discard()
            if queue.ending & RST and queue.is_self_sufficient:
                self._handle_peer_failure(Failure(), tell_peer=True)
        if not self.traits.reads and self.sender.finished:
            self.handle(Event.ALL_ACKNOWLEDGED)

    def tick(self, now: float, unsent: int) -> None:
        """About once a second. `unsent` is what the application's host has yet to take."""
        if self.traits.has_peer:
            self.send_pipeline.tick(now)
        if (patience := self.traits.patience) is None:
            return
        progress = (self.state, self.sender.queue.acks_heard, self.receiver.queue.taken, unsent)
        waits_for_link = not self._context.linked or self.sender.queue.lane is not None
        if progress != self._progress or (self.traits.has_peer and waits_for_link):
            self._progress, self._progress_at = progress, now
        elif now - self._progress_at > patience:
            self.abort()

    def resume(self, index: int, partials: list[Partial]) -> None:
        """On a new link, where the peer lacks the frames from `index` on, but for `partials`."""
        self.sender.resume(index, partials)
        self.receiver.resume()
        self._context.ready[self.id] = None

    def abort(self, cause: Cause = Cause.ABORTED, reason: str = "") -> None:
        """Give up at once, whatever is still on its way."""
        self.failure = self.failure or Failure(cause, reason)
        self.handle(Event.GIVE_UP)

    def on_peer_gone(self, failure: Failure) -> None:
        """The peer has reset the stream, or has lost it."""
        self._handle_peer_failure(failure, tell_peer=False)
        self._context.ready[self.id] = None

    def handle(self, event: Event, tell_peer: bool = True) -> None:
        step = TRANSITIONS[self.state].get(event)
        if step is None:
            return
        before, self.state, self.traits = self.traits, step.state, TRAITS[step.state]
        if step.ending:
            self.send_pipeline.end(step.ending)
            self.ending = step.ending
        if not self.traits.writes:
            self.receiver.queue.stalled = True
        if before.has_peer and not self.traits.has_peer:
            self._leave_session(tell_peer)
        if self.traits.over:
            self.receiver.queue.close()
            self._context.budget.admit(streams=-1)

    def _handle_peer_failure(self, failure: Failure, tell_peer: bool) -> None:
        # With both sides ended, a lost link can have cost only the last acknowledgement.
        if not (self.traits.clean and failure.cause is Cause.LINK_LOST):
            self.failure = failure
        queue = self.receiver.queue
        queue.keep_what_fits()
        whole = queue.ending & FIN and queue.is_self_sufficient
        self.handle(Event.PEER_FAILED_WHOLE if whole else Event.PEER_FAILED, tell_peer)

    def _leave_session(self, tell_peer: bool) -> None:
        if not self.traits.clean:
            self.failure = self.failure or Failure()
        scheduler = self._context.scheduler
        if self.failure is not None:
            # After a clean end, the last acknowledgement must still go. Not so here.
            scheduler.withdraw_report(self.receiver.queue)
            if tell_peer:
                scheduler.control.reset(self.id, *self.failure)
        scheduler.control.withdraw(self.id)
        self._on_leaving(self.id)
        self.unacknowledged = self.sender.unacknowledged
        self.send_pipeline.close()
        self.receiver.leave()
