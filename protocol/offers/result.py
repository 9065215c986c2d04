"""What the answer to an offer has taught a sender, and how that makes a frame smaller."""

from dataclasses import dataclass, field

from ..buffers import Bytes
from ..codec import kernel
from ..codec.encoder import Matched
from ..codec.kernel import MAX_NAMED, NAME_COST, CacheChanges, Copy, Signed, Space
from ..wire.frame import Delta
from ..wire.limits import MAX_SEGMENTS, MAX_SOURCES, PIECE


@dataclass(slots=True)
class OfferResult:
    held: list[tuple[int, Bytes]] = field(default_factory=list)
    """Blocks of what is about to be sent, whose names the peer knows."""
    signed: dict[int, Signed] = field(default_factory=dict)
    """Similar blocks that only the peer has."""
    gain: int = 0
    """Literal bytes that these have saved."""

    def adopt_held(self, space: Space, changes: list[CacheChanges]) -> None:
        """Once they are cached here too, the encoder finds them as it does any others."""
        held, self.held = self.held, []
        absent = set(kernel.lacking(space, [name for name, _ in held], False))
        self.gain += sum(len(data) for name, data in held if name in absent)
        for at in range(0, len(held), MAX_SEGMENTS):
            blocks = held[at : at + MAX_SEGMENTS]
            changes.append(kernel.keep_blocks(space, [(*block, None) for block in blocks]))

    def improve(self, matched: Matched) -> None:
        """Put deltas against the signed blocks in place of steps that are larger."""
        draft, pieces, named = matched.draft, matched.pieces, matched.named
        if draft.literal_size < PIECE:
            return
        literals = draft.literals_by_step()
        places = [place for place, it in enumerate(literals) if len(it) >= PIECE]
        found = kernel.find_signed([pieces[it] for it in places], list(self.signed.values()))
        all_named, gain = dict.fromkeys(named), 0
        for place, copies in zip(places, found, strict=True):
            most_sources = min(MAX_NAMED - len(all_named), MAX_SOURCES)
            step, rest = self._delta(pieces[place], copies, most_sources)
            if step[1] and len(step[0]) + NAME_COST * len(step[1]) + len(rest) < len(
                literals[place]
            ):
                gain += len(literals[place]) - len(rest)
                draft.steps[place], literals[place] = step, rest
                all_named |= dict.fromkeys(step[1])
        if gain:
            draft.literals, draft.literal_size = [b"".join(literals)], draft.literal_size - gain
            named[:] = all_named
            matched.saved.delta += gain
            self.gain += gain

    def _delta(self, piece: Bytes, copies: list[Copy], most_sources: int) -> tuple[Delta, bytes]:
        blocks, view = list(self.signed.items()), memoryview(piece)
        ops, literals, source_starts = list[bytes](), list[Bytes](), dict[int, int]()
        done = position = sources_size = 0
        for at, size, block, start in copies:
            name, (block_size, _) = blocks[block]
            if name not in source_starts:
                if len(source_starts) >= most_sources:
                    continue
                source_starts[name], sources_size = sources_size, sources_size + block_size
            source, skipped = source_starts[name] + start, at - done
            ops.append(kernel.pack_op(skipped, size, source - position - skipped))
            literals.append(view[done:at])
            done, position = at + size, source + size
        if rest := view[done:]:
            ops.append(kernel.pack_op(len(rest), 0, 0))
        return (b"".join(ops), list(source_starts)), b"".join([*literals, rest])
