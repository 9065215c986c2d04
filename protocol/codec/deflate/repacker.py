"""The receiver's side: it makes deflate data from plain bytes, or inflates it to learn them.

Whatever goes wrong here costs at most a repair, since the frame's digest has the last word. These
functions change nothing, so any thread may run them.
"""

from collections.abc import Iterator
from typing import NamedTuple

from ...buffers import Bytes
from ...framing.holes import keep, put_back
from ...wire.limits import MAX_PLAIN
from ...wire.unpacking import START, Layout, Member, Track
from .. import kernel
from .contents import Run, slid
from .models import TOKENS, describe_runs

Members = dict[int, Member]
"""Those that go on from one frame into the next, by track."""


class AsTold(NamedTuple):
    plain: bytes
    tokens: bytes
    """Only if the layout's model is that of tokens."""
    members: Members


def deflate_again(
    layout: Layout, members: Members, plain: memoryview, description: memoryview, size: int
) -> tuple[bytes, Members] | None:
    """The frame's bytes and the members that go on after it, or None if they cannot be made."""
    assert layout.model is not None
    bodies, going_on = list[tuple[Bytes, list[int]]](), Members()
    try:
        for track in layout.tracks:
            pieces, member = list[Bytes](), members.get(track.number)
            for span, member in _spans(track, members):
                if member is None:
                    data, covered = plain[:span].tobytes(), span
                else:
                    data, place, covered, used = kernel.redeflate(
                        layout.model, *member, plain, description, span
                    )
                    member = None if place is None else (place, slid(member[1], plain[:covered]))
                    description = description[used:]
                pieces.append(data)
                plain = plain[covered:]
            bodies.append((b"".join(pieces), track.holes))
            if member is not None:
                going_on[track.number] = member
    except ValueError:
        return None
    data = put_back(bodies, layout.hole_bytes, size)
    return (data, going_on) if len(data) == size else None


def members_at_ends(layout: Layout, members: Members, plain: memoryview) -> Members:
    """What `deflate_again` will return for them, from a layout that has `ends`."""
    going_on = Members()
    for track, (size, place, window_size) in zip(layout.tracks, layout.ends, strict=True):
        before = track.resume or members.get(track.number)
        if track.is_idle and before is not None:
            going_on[track.number] = before
        elif place is not None:
            window = slid((before or START)[1], plain[:size])
            going_on[track.number] = place, window[max(len(window) - window_size, 0) :]
        plain = plain[size:]
    return going_on


def inflate_as_told(layout: Layout, members: Members, data: bytes) -> AsTold | None:
    """None if the layout is wrong, or a member is lost."""
    pieces, runs, going_on, room = list[Bytes](), list[Run](), Members(), MAX_PLAIN
    try:
        for track in layout.tracks:
            kept, member = keep(data, track.holes), members.get(track.number)
            if len(kept) != sum(track.spans):
                return None
            for size, member in _spans(track, members):
                span, kept = kept[:size], kept[size:]
                if member is None:
                    pieces.append(span)
                    continue
                status, place, plain, used = kernel.inflate(*member, span, max(room, 0))
                if status not in (kernel.NEEDS_MORE, kernel.ENDED) or used != size:
                    return None
                runs.append(Run(member, span, plain))
                pieces.append(plain)
                room -= len(plain)
                member = None if place is None else (place, slid(member[1], plain))
            if member is not None:
                going_on[track.number] = member
        tokens = describe_runs(TOKENS, runs) if layout.model == TOKENS else None
    except ValueError:
        return None
    return AsTold(b"".join(pieces), tokens or b"", going_on)


def lacks_member(track: Track, members: Members) -> bool:
    return track.spans[0] > 0 and track.resume is None and track.number not in members


def _spans(track: Track, members: Members) -> Iterator[tuple[int, Member | None]]:
    """Each size, and for a run, the member before it. Raises ValueError if that is lost."""
    first, *rest = track.spans
    if lacks_member(track, members):
        raise ValueError("its member is lost")
    if first:
        yield first, track.resume or members[track.number]
    for turn, size in enumerate(rest):
        yield size, START if turn % 2 else None
