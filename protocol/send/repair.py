"""Sends again the segments that the receiver could not rebuild from its cache."""

from ..codec.body import Draft
from ..codec.compression import may_shrink
from ..errors import ProtocolError
from ..job_group import JobGroup
from ..jobs import Steps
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

    __slots__ = (
        "_account",
        "_context",
        "_counts",
        "_jobs",
        "_partial",
        "_queue",
        "_requests",
        "_sending",
    )

    def __init__(
        self, sending: Sending, jobs: JobGroup, queue: SendQueue, account: SendAccount
    ) -> None:
        self._requests: dict[int, list[int]] = {}
        """The segments of each frame that are waiting for `prepare`."""
        self._sending, self._context, self._jobs = sending, sending.context, jobs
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
        self._requests[index] = sorted({*self._requests.get(index, ()), *segments})

    def prepare(self, compress: bool) -> None:
        """Start on as many answers as there is room for."""
        while self._requests and (waiting := len(self._queue.answers)) < MAX_ANSWERS:
            if waiting and self._context.budget.sending.free < FRAME_COST:
                break
            self._jobs.start(self._finish(self._next_answer(compress)))

    def _next_answer(self, compress: bool) -> OutgoingBody:
        free = self._context.budget.sending.free
        index = next(iter(self._requests))
        wanted, frame = set(self._requests.pop(index)), self._queue.frames[index]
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

    def _finish(self, answer: OutgoingBody) -> Steps[None]:
        body = yield from self._sending.compress(self._jobs, answer.draft)
        if answer not in self._queue.answers:
            return  # Its link is gone, or its frame is acknowledged.
        answer.finish(body)
        if saved := self._queue.frames[answer.index].saved:
            saved.deduct(answer.size - len(answer.body[0]))
        if self._partial is not None:
            answer.skip(self._partial)
            self._partial = None
        self._context.scheduler.enqueue(self._queue)

    def on_ack(self, count: int) -> None:
        for table in (self._requests, self._counts):
            for index in [it for it in table if it < count]:
                del table[index]

    def on_rewind(self) -> None:
        self._counts.clear()
        self._partial = None

    def start_again(self, partial: Partial | None = None) -> None:
        """On a new link, the peer repeats whatever requests it still has."""
        self._requests.clear()
        self._counts.clear()
        self._queue.forget_answers()
        self._partial = partial
