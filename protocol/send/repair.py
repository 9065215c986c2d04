"""Sends again the segments that the receiver could not rebuild from its cache."""

from functools import partial

from ..codec.body import Draft
from ..codec.compression import may_shrink
from ..errors import ProtocolError
from ..job_group import MODELLING, JobGroup
from ..jobs import Steps
from ..wire.frame import ANSWER, UNCACHED, literal_step
from ..wire.hello import INNER_REPAIR
from ..wire.limits import FRAME_COST, MAX_REPAIRS, MAX_SEGMENTS
from ..wire.messages import Partial
from .credit import SendAccount
from .outgoing import HeldFrame, OutgoingBody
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
        may_be_inner = frame.inner is not None and INNER_REPAIR in self._context.features
        if max(segments) >= len(frame.pieces) and not (may_be_inner and are_inner(segments)):
            raise ProtocolError("a repair names a segment that its frame does not have")
        self._requests[index] = segments  # It names all that the peer still wants.

    def prepare(self, compress: bool) -> None:
        """Start on as many answers as there is room for."""
        while self._requests and (waiting := len(self._queue.answers)) < MAX_ANSWERS:
            if waiting and self._context.budget.sending.free < FRAME_COST:
                break
            index = next(iter(self._requests))
            self._start(self._queue.frames[index], self._requests.pop(index), compress)

    def _start(self, frame: HeldFrame, places: list[int], compress: bool) -> None:
        wanted = range(len(frame.pieces)) if are_inner(places) else set(places)
        draft = Draft(ANSWER | frame.flags & UNCACHED)
        for place, piece in enumerate(frame.pieces):
            draft.add(*((literal_step(len(piece)), piece) if place in wanted else (None,)))
        # Left as it is, an answer shares its frame's bytes. So it never has to wait for memory.
        size = draft.literal_size
        affordable = size + FRAME_COST <= self._context.budget.sending.free
        draft.compressible = compress and affordable and may_shrink(draft.literals, size)
        is_inner = affordable and frame.inner is not None and frame.inner.can_answer(places)
        memory = FRAME_COST + (size if draft.compressible or is_inner else 0)
        self._account.charge(memory)
        self._queue.answers.append(answer := OutgoingBody(frame.index, draft, memory))
        self._jobs.start(self._finish(frame, answer, places if is_inner else []))

    def _finish(self, frame: HeldFrame, answer: OutgoingBody, inner: list[int]) -> Steps[None]:
        if inner and frame.inner is not None:
            work = partial(frame.inner.answer, frame.pieces, inner)
            smaller = yield from self._jobs.inflate(MODELLING * frame.plain_size, work)
            answer.draft = smaller or answer.draft
        body = yield from self._sending.compress(self._jobs, answer.draft)
        if answer not in self._queue.answers:
            return  # Its link is gone, or its frame is acknowledged.
        answer.finish(body)
        if frame.saved is not None:
            frame.saved.deduct(answer.size)
        frame.repair_size += answer.size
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

    def start_again(self, begun: Partial | None = None) -> None:
        """On a new link, the peer repeats whatever requests it still has."""
        self._requests.clear()
        self._counts.clear()
        self._queue.forget_answers()
        self._partial = begun


def are_inner(places: list[int]) -> bool:
    """Whether a request is for plain bytes, and not for the frame's own."""
    return min(places) >= MAX_SEGMENTS
