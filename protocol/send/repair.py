"""Sends again the segments that the receiver could not rebuild from its cache."""

from ..codec.body import Draft
from ..codec.compression import may_shrink
from ..errors import ProtocolError
from ..wire.frame import ANSWER, UNCACHED, literal_step
from ..wire.limits import FRAME_COST, MAX_REPAIRS
from ..wire.messages import Partial
from .credit import SendAccount
from .outgoing import OutgoingBody
from .queue import SendQueue
from .sending import Sending

MAX_ANSWERS = 4
"""That one stream prepares ahead of the link."""


class RepairAnswers:
    """It answers from the frames that it holds, whatever the window."""

    __slots__ = ("_account", "_context", "_counts", "_partial", "_queue", "requests")

    def __init__(self, sending: Sending, queue: SendQueue, account: SendAccount) -> None:
        self.requests: dict[int, list[int]] = {}
        """The segments of each frame that are waiting for `next_answer`."""
        self._context = sending.context
        self._queue = queue
        self._account = account
        self._counts: dict[int, int] = {}
        """Requests for each frame since it was last sent."""
        self._partial: Partial | None = None
        """What the peer got of an answer, before the link was cut."""

    def on_repair(self, index: int, segments: list[int]) -> None:
        self._queue.check_sent(index)
        if (frame := self._queue.frames.get(index)) is None:
            return
        self._counts[index] = self._counts.get(index, 0) + 1
        if self._counts[index] > MAX_REPAIRS:
            raise ProtocolError(f"a frame was asked for more than {MAX_REPAIRS} times")
        if max(segments) >= len(frame.pieces):
            raise ProtocolError("a repair names a segment that its frame does not have")
        self.requests[index] = sorted({*self.requests.get(index, ()), *segments})

    def next_answer(self, compress: bool) -> OutgoingBody | None:
        """For the caller to compress."""
        waiting, free = len(self._queue.answers), self._context.budget.sending.free
        if not self.requests or waiting >= MAX_ANSWERS or (waiting and free < FRAME_COST):
            return None
        index = next(iter(self.requests))
        wanted, frame = set(self.requests.pop(index)), self._queue.frames[index]
        draft = Draft(ANSWER | frame.flags & UNCACHED)
        for place, piece in enumerate(frame.pieces):
            draft.add(*((literal_step(len(piece)), piece) if place in wanted else (None,)))
        # Left as it is, an answer shares its frame's bytes. So it never has to wait for memory.
        affordable = draft.literal_size + FRAME_COST <= free
        size = draft.literal_size
        draft.compressible = compress and affordable and may_shrink(draft.literals, size)
        answer = OutgoingBody(index, draft, FRAME_COST + (size if draft.compressible else 0))
        self._account.charge(answer.memory)
        self._queue.answers.append(answer)
        return answer

    def on_compressed(self, answer: OutgoingBody) -> None:
        if saved := self._queue.frames[answer.index].saved:
            saved.deduct(answer.size - len(answer.body[0]))
        if self._partial is not None:
            answer.skip(self._partial)
            self._partial = None

    def on_ack(self, count: int) -> None:
        for table in (self.requests, self._counts):
            for index in [it for it in table if it < count]:
                del table[index]

    def on_rewind(self) -> None:
        self._counts.clear()
        self._partial = None

    def start_again(self, partial: Partial | None = None) -> None:
        """On a new link, the peer repeats whatever requests it still has."""
        self.requests.clear()
        self._counts.clear()
        self._queue.forget_answers()
        self._partial = partial
