"""Messages that go ahead of bodies. Each kind is bounded, however long the peer does not read."""

from array import array
from collections import deque
from collections.abc import Callable
from itertools import islice

from .wire.limits import MAX_STREAMS
from .wire.messages import (
    MAX_REASON,
    Drain,
    Message,
    Open,
    Opened,
    Reset,
    Slice,
    StartTls,
    TlsStarted,
)
from .wire.request import Cause, Request

MAX_WAITING_RESETS = 2 * MAX_STREAMS
"""One for every stream that a link can have, at 9 bytes each."""
# Resets beyond this many go without their reasons, which would be most of the memory.
MAX_REASONS = 256
MAX_SHORT_FRAMES = 16
# Keeps a packet within its limit even if every one is as long as it may be.
PER_PACKET = 24


class ControlQueue:
    def __init__(self, wake: Callable[[], None]) -> None:
        self._wake = wake
        # At most one of these for each stream that exists, which has paid for it.
        self._opens: dict[int, Request] = {}
        self._confirmations: dict[int, None] = {}
        self._tls_steps: dict[int, StartTls | TlsStarted] = {}
        self._reset_streams = array("Q")
        self._reset_causes = bytearray()
        self._reasons: dict[int, str] = {}
        self._latest: dict[type[Message], Message] = {}
        self._short_frames: list[Slice] = []
        self._drain = False
        self.bulky: deque[Message] = deque()
        """Offers and their answers, MAX_OFFERS of each at most. They take turns with bodies."""

    @property
    def waiting_resets(self) -> int:
        return len(self._reset_streams)

    @property
    def takes_short_frames(self) -> bool:
        return len(self._short_frames) < MAX_SHORT_FRAMES

    @property
    def blocks_the_rest(self) -> bool:
        """Nothing about a stream may overtake its Open, its Opened or its TlsStarted."""
        return bool(self._opens or self._confirmations or self._tls_steps or self._reset_streams)

    @property
    def busy(self) -> bool:
        return bool(self._short_frames or self._latest or self._drain or self.blocks_the_rest)

    def open(self, stream: int, request: Request) -> None:
        self._opens[stream] = request
        self._wake()

    def confirm(self, stream: int) -> None:
        self._confirmations[stream] = None
        self._wake()

    def put_tls_step(self, message: StartTls | TlsStarted) -> None:
        self._tls_steps[message.stream] = message
        self._wake()

    def reset(self, stream: int, cause: Cause, reason: str) -> None:
        if stream in self._opens:
            return  # The peer has not heard of it, and `withdraw` sees that it never does.
        self._reset_streams.append(stream)
        self._reset_causes.append(cause)
        if reason and len(self._reasons) < MAX_REASONS:
            # Cut by bytes, so that a packet of these stays within its limit.
            cut = reason.encode(errors="replace")[:MAX_REASON]
            self._reasons[stream] = cut.decode(errors="ignore")
        self._wake()

    def withdraw(self, stream: int) -> None:
        """For a stream that is over. Only its Reset may still go."""
        self._opens.pop(stream, None)
        self._confirmations.pop(stream, None)
        self._tls_steps.pop(stream, None)
        if self._short_frames:
            self._short_frames = [it for it in self._short_frames if it.stream != stream]

    def put_latest(self, message: Message) -> None:
        """In place of any other of its kind that still waits."""
        self._latest[type(message)] = message
        self._wake()

    def put_short_frame(self, whole: Slice) -> None:
        self._short_frames.append(whole)
        self._wake()

    def put_bulky(self, message: Message) -> None:
        self.bulky.append(message)
        self._wake()

    def drain(self) -> None:
        self._drain = True
        self._wake()

    def take(self) -> list[Message]:
        messages: list[Message] = []
        if self.blocks_the_rest:
            self._take_about_streams(messages)
        if self._latest:
            messages += self._latest.values()
            self._latest.clear()
        if not self.blocks_the_rest:
            messages += self._short_frames
            self._short_frames.clear()
            if self._drain:
                messages.append(Drain())
                self._drain = False
        return messages

    def _take_about_streams(self, messages: list[Message]) -> None:
        # Resets go first, so that the peer never counts more streams than there are.
        while self._reset_streams and len(messages) < PER_PACKET:
            stream, cause = self._reset_streams.pop(), self._reset_causes.pop()
            messages.append(Reset(stream, cause, self._reasons.pop(stream, "")))
        for stream in list(islice(self._opens, PER_PACKET - len(messages))):
            messages.append(Open(stream, self._opens.pop(stream)))
        for stream in list(islice(self._confirmations, PER_PACKET - len(messages))):
            del self._confirmations[stream]
            messages.append(Opened(stream))
        for stream in list(islice(self._tls_steps, PER_PACKET - len(messages))):
            messages.append(self._tls_steps.pop(stream))
