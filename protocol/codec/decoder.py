"""Rebuilds a stream's frames from their bodies and the cache, and learns their blocks."""

from ..counts import ByteCounts, FaultCounts
from ..wire.frame import CLOSES, CONTINUES, UNCACHED, Step, frame_digest
from ..wire.limits import FRAME_COST, MAX_BLOCK, MAX_FRAME
from . import kernel
from .block import Block, Blocks, segment_digests
from .body import Body
from .chunker import block_from

# What a rebuilt segment costs beyond its bytes.
PIECE_COST = 128


class IncomingFrame:
    """One frame on its way back to plain bytes. Nothing may leave it until it is `verified`."""

    __slots__ = (
        "asked", "blocks", "body", "flags", "held", "index", "learnt", "mismatched", "pieces",
        "repaired", "saved", "size", "verified",
    )  # fmt: skip

    def __init__(self, index: int, flags: int, body: Body | None) -> None:
        self.index = index
        self.flags = flags
        self.body = body
        self.pieces: dict[int, bytes] = {}
        """The segments that are rebuilt so far, by their place."""
        self.blocks: dict[int, Block] = {}
        """The blocks that they end."""
        self.size = 0
        self.saved = ByteCounts()
        self.asked: set[int] = set()
        """Segments that were asked for again."""
        self.repaired = self.mismatched = self.verified = False
        self.learnt = False
        """Whether all the frames before it are verified too, and the decoder is done with it."""
        self.held = 0
        """What the budget was last charged for it."""

    def memory(self) -> int:
        memory = FRAME_COST + self.size + PIECE_COST * max(len(self.pieces) - 1, 0)
        if self.flags & CONTINUES and 0 in self.blocks:
            memory += len(self.blocks[0].data)
        return memory + self.body.memory if self.body else memory

    def forget(self) -> None:
        self.pieces.clear()
        self.blocks.clear()
        self.size, self.saved = 0, ByteCounts()


class Decoder:
    def __init__(self, blocks: Blocks, faults: FaultCounts, previous: int) -> None:
        self._blocks = blocks
        self._faults = faults
        self._previous = previous
        self._next_index = 0
        """The frame that `open_block` is waiting for."""
        self.open_block: bytearray | None = bytearray()
        """The block that is still open; None if it was given up."""

    def build(
        self, frame: IncomingFrame, body: Body, found: dict[int, Block]
    ) -> dict[int, list[int]]:
        """IncomingFrame what `body`, the frame's own or an answer, allows.

        `found` has blocks fetched for the purpose. Returns the absent blocks of each segment that
        is still to do. Stops early if the frame outgrows MAX_FRAME.
        """
        absent: dict[int, list[int]] = {}
        # A block is looked up and checked once, however often the frame uses it.
        checked: dict[int, Block | None] = {}
        last = len(body.steps) - 1
        for place, (step, literals) in enumerate(zip(body.steps, body.literals(), strict=True)):
            if step is None:
                continue
            if place not in frame.pieces:
                names, sources = _names_in(step), []
                for name in names:
                    if name not in checked:
                        checked[name] = self._sound(name, found)
                    if source := checked[name]:
                        sources.append(source)
                if len(sources) < len(names):
                    absent[place] = [name for name in names if not checked[name]]
                elif not self._rebuild(frame, place, step, literals, sources, place == last):
                    absent[place] = []
                elif frame.size > MAX_FRAME:
                    break
            if block := frame.blocks.get(place):
                checked[block.name] = block
        return absent

    def verify(self, frame: IncomingFrame, body: Body) -> bool:
        places = range(len(body.steps))
        digests = segment_digests(
            map(frame.pieces.__getitem__, places), map(frame.blocks.get, places)
        )
        frame.verified = frame_digest(frame.index, frame.flags, digests) == body.digest
        return frame.verified

    def learn(self, frame: IncomingFrame) -> None:
        """Take in the order of a verified frame's blocks, and its open end. Frames come in turn."""
        # One that was dropped and has come again has nothing new to teach.
        if frame.index == self._next_index:
            self._next_index += 1
            self._follow_blocks(frame)
        frame.learnt = True
        frame.blocks.clear()

    def _follow_blocks(self, frame: IncomingFrame) -> None:
        last = len(frame.pieces) - 1
        if frame.flags & UNCACHED:
            self.open_block = None
            return
        for place in range(last + 1):
            continues = place == 0 and frame.flags & CONTINUES
            if place == last and not frame.flags & CLOSES:
                if not continues:
                    self.open_block = bytearray(frame.pieces[place])
                else:
                    self.open_block = self._open_block_with_room(frame.pieces[place])
                    if self.open_block is not None:
                        self.open_block += frame.pieces[place]
                return
            if continues and place not in frame.blocks:
                self._close_block(frame)
            if block := frame.blocks.get(place):
                self._blocks.follow(self._previous, block.name)
                self._previous = block.name
            self.open_block = bytearray()

    def _sound(self, name: int, found: dict[int, Block]) -> Block | None:
        block = self._blocks.get(name) or found.get(name)
        return None if block is None or block.is_rotten() else block

    def _rebuild(
        self,
        frame: IncomingFrame,
        place: int,
        step: Step,
        literals: memoryview,
        sources: list[Block],
        is_last: bool,
    ) -> bool:
        continues = place == 0 and frame.flags & CONTINUES
        if isinstance(step, tuple):
            try:
                piece = kernel.patch(step[0], literals, tuple([source.data for source in sources]))
            except ValueError:
                # Our block of that name is shorter than the peer's.
                return False
            frame.saved.delta += len(piece) - len(literals)
        elif sources:
            piece = sources[0].data
            frame.blocks[place] = sources[0]
            frame.saved.reference += len(piece)
        else:
            piece = bytes(literals)
        frame.pieces[place] = piece
        frame.size += len(piece)
        # Blocks are kept before the digest is checked, so that later frames can use them while
        # this one is repaired. That is safe, since each is named for the bytes that it really has.
        if place in frame.blocks or frame.flags & UNCACHED:
            return True
        if is_last and not frame.flags & CLOSES:
            return True
        if not continues:
            self._keep(frame, place, piece)
        elif frame.index == self._next_index:
            self._close_block(frame)
        return True

    def _open_block_with_room(self, piece: bytes) -> bytearray | None:
        """The open block, unless it was given up or `piece` would make it too long."""
        open_block = self.open_block
        return (
            None if open_block is None or len(open_block) + len(piece) > MAX_BLOCK else open_block
        )

    def _close_block(self, frame: IncomingFrame) -> None:
        if (open_block := self._open_block_with_room(frame.pieces[0])) is not None:
            self._keep(frame, 0, b"".join((open_block, frame.pieces[0])))

    def _keep(self, frame: IncomingFrame, place: int, data: bytes) -> None:
        if len(data) > MAX_BLOCK or (block := block_from(data)) is None:
            return
        frame.blocks[place] = block
        cached = self._blocks.peek(block.name)
        if cached is not None and cached.data == data:
            self._blocks.get(block.name)
            return
        if cached is not None and not cached.is_rotten():
            self._faults.collisions += 1
        self._blocks.add(block)


def _names_in(step: Step) -> list[int]:
    if isinstance(step, tuple):
        return step[1]
    return [step] if step is not None and step >= 0 else []
