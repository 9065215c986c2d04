"""Asks the sender for the segments of a frame that cannot be rebuilt from the cache."""

from ..codec.incoming import IncomingFrame
from ..context import Context
from ..errors import ProtocolError
from ..wire.messages import Message, Repair


class RepairRequests:
    """It does not wait for one answer before it asks about the next frame."""

    __slots__ = ("_awaited", "_context", "_stream", "_unsent")

    def __init__(self, stream: int, context: Context) -> None:
        self._stream = stream
        self._context = context
        self._awaited: set[int] = set()
        """Blocks that an answer will bring."""
        self._unsent: dict[int, IncomingFrame] = {}

    def ask_for_absent(
        self, frame: IncomingFrame, absent: dict[int, list[int]], first_in_line: bool
    ) -> None:
        """`absent` has the missing blocks of each segment. None is asked for twice."""
        assert frame.body is not None
        if frame.asked:
            return
        for place, names in absent.items():
            # A second request leaves nothing out, which keeps a frame within MAX_REPAIRS.
            if frame.repaired or not (names and self._awaited.issuperset(names)):
                frame.asked.add(place)
                if names and isinstance(step := frame.body.steps[place], int):
                    self._awaited.add(step)
        if first_in_line and not frame.asked:
            frame.asked.update(absent)
        if frame.asked:
            self._ask(frame, "missing")

    def ask_for_all(self, frame: IncomingFrame, fault: str) -> None:
        assert frame.body is not None
        if frame.mismatched or not frame.body.steps:
            raise ProtocolError(f"a frame {fault}, even when sent in full")
        frame.forget()
        frame.mismatched = True
        frame.asked = set(range(len(frame.body.steps)))
        self._ask(frame, "mismatch")

    def on_verified(self, frame: IncomingFrame, names: set[int]) -> None:
        if self._awaited:
            self._awaited -= names
        self._unsent.pop(frame.index, None)

    def repeat(self, frames: dict[int, IncomingFrame]) -> None:
        """On a new link."""
        self._unsent = {index: frame for index, frame in frames.items() if frame.asked}
        if self._unsent:
            self._context.scheduler.put_report(self, urgent=True)

    def clear(self) -> None:
        self._awaited.clear()
        self._unsent.clear()
        self._context.scheduler.withdraw_report(self)

    def report(self, now: float, round_trip: float) -> list[Message]:
        if not self._unsent:
            return []
        frame = self._unsent.pop(next(iter(self._unsent)))
        if self._unsent:
            self._context.scheduler.put_report(self, urgent=True)
        return [Repair(self._stream, frame.index, sorted(frame.asked))] if frame.asked else []

    def _ask(self, frame: IncomingFrame, reason: str) -> None:
        frame.repaired = True
        self._unsent[frame.index] = frame
        self._context.faults.repairs[reason] += 1
        self._context.scheduler.put_report(self, urgent=True)
