"""The receiver's side: it makes deflate data from plain bytes, or inflates it to learn them."""

from collections.abc import Iterator, Sequence

from ...buffers import Bytes
from ...counts import ByteCounts
from ...framing.holes import put_back, take_out
from ...wire.limits import MAX_PLAIN
from ...wire.unpacking import START, Layout, Member
from .. import kernel
from ..body import Body
from ..decoder import DecodeJob, Decoder
from ..incoming import IncomingFrame, Unpacked
from . import inner
from .finder import Run, slid
from .models import TOKENS, describe_runs


class RepackingJob(DecodeJob):
    """For a frame with a layout. It needs what the frames before it have left, so it may wait.

    Whatever goes wrong here costs at most a repair: the frame's digest has the last word.
    """

    __slots__ = ("_rebuilt",)

    def run(self) -> None:
        frame, own, self._rebuilt = self.frame, self.own, b""
        assert own is not None and own.layout is not None
        ahead = frame.index - self._decoder.next_index
        if own.inner_plain and self.body is own and not (frame.pieces or frame.repaired):
            if ahead > 0 and not self._is_hopeless(own):
                self.waits = True
                return
            if ahead or not self._rebuild_literals(own, own.layout):
                self.absent = {place: [] for place in range(len(own.steps))}
                return
        super().run()
        if not self.is_right:
            frame.unpacked = None
        elif self._rebuilt:
            frame.saved = ByteCounts(unpacking=frame.size)
        elif ahead > 0:
            self.waits = True
        elif not ahead:
            self._learn(own.layout)

    def _literals_of(self, body: Body) -> memoryview:
        return memoryview(self._rebuilt) if body.inner_plain else body.literals()

    def _is_hopeless(self, own: Body) -> bool:
        """Then it is asked for at once, and not a round trip after the frame before it."""
        absent = set(kernel.lacking(self._space, list(own.names), False)) - self._found.keys()
        return self._decoder.unpacked.is_lost or 2 * len(absent) > len(own.names)

    def _spans(self, layout: Layout) -> Iterator[tuple[int, Member | None]]:
        """Each size, and for a run, the member before it. Raises ValueError if that is lost."""
        first, *rest = layout.spans
        if first:
            if (member := layout.resume or self._decoder.unpacked.member) is None:
                raise ValueError("its member is lost")
            yield first, member
        for turn, size in enumerate(rest):
            yield size, START if turn % 2 else None

    def _rebuild_literals(self, own: Body, layout: Layout) -> bool:
        before, member, pieces = self._decoder.unpacked, None, list[Bytes]()
        assert layout.model is not None
        try:
            plain, last_plain = self._decode_inner(own.inner_plain, before.last_plain)
            told, last_told = self._decode_inner(own.inner_description, before.last_description)
            for size, member in self._spans(layout):
                if member is None:
                    data, covered = plain[:size].tobytes(), size
                else:
                    data, place, covered, used = kernel.redeflate(
                        layout.model, *member, plain, told, size
                    )
                    member = None if place is None else (place, slid(member[1], plain[:covered]))
                    told = told[used:]
                pieces.append(data)
                plain = plain[covered:]
        except ValueError:
            return False
        rebuilt = put_back(b"".join(pieces), layout.holes, layout.hole_bytes)
        if len(rebuilt) != own.literal_size:
            return False
        self._rebuilt, self.frame.unpacked = rebuilt, Unpacked(member, last_plain, last_told)
        return True

    def _decode_inner(self, bodies: Sequence[Body], previous: int) -> tuple[memoryview, int]:
        """Their bytes, and their last block. Raises ValueError unless they are whole and right."""
        decoder, pieces = Decoder(previous), list[Bytes]()
        for index, body in enumerate(bodies):
            frame = IncomingFrame(index, body.flags, body)
            job = DecodeJob(decoder, self._space, frame, body, self._found)
            job.run()
            self.changes += job.changes
            if not job.is_right:
                raise ValueError("an inner body lacks a block")
            if changes := decoder.learn(frame, self._space):
                self.changes.append(changes)
            pieces += map(frame.pieces.__getitem__, range(len(frame.pieces)))
        return memoryview(b"".join(pieces)), decoder.previous

    def _learn(self, layout: Layout) -> None:
        frame, before = self.frame, self._decoder.unpacked
        member = before.member if layout.spans == [0] else None
        whole = b"".join(map(frame.pieces.__getitem__, range(len(frame.pieces))))
        kept, room = memoryview(take_out(whole, layout.holes)[0]), MAX_PLAIN
        pieces, runs = list[Bytes](), list[Run]()
        try:
            for size, member in self._spans(layout):
                data, kept = kept[:size], kept[size:]
                if member is None:
                    pieces.append(data)
                    continue
                status, place, plain, used = kernel.inflate(*member, data, max(room, 0))
                if status not in (kernel.NEEDS_MORE, kernel.ENDED) or used != size:
                    raise ValueError("a run is not deflate data")
                runs.append(Run(member, data, plain))
                pieces.append(plain)
                room -= len(plain)
                member = None if place is None else (place, slid(member[1], plain))
            told = describe_runs(TOKENS, runs) if layout.model == TOKENS else None
        except ValueError:
            frame.unpacked = before._replace(member=None, is_lost=True)
            return
        frame.unpacked = Unpacked(
            member,
            inner.learn(self._space, before.last_plain, b"".join(pieces), self.changes),
            inner.learn(self._space, before.last_description, told or b"", self.changes),
        )
