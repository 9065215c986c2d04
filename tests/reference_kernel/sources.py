"""Guesses from the hints alone which blocks would be sources for a frame's deltas.

It walks along the frame with a few *leads*: old blocks that the last segment probably came from. A
segment's sources are the blocks that its anchors point to, and the one that followed its last lead.
If those anchors leave part of it unexplained, whatever followed any of these blocks is a source
too. The leads then run on through the old blocks, which bridges a stretch with no anchor left.
"""

import struct
from itertools import groupby

from sendonce.protocol.codec.kernel.values import Guess, unpacked

from .arena import Space
from .hints import get_hints, successor
from .scan import MAX_ANCHORS

FEWEST_UNKNOWN = 2
"""Anchors of a segment. One edit is enough to change a single one."""
MAX_LEADS = 4


def guess_sources(space: Space, course: list[int | bytes], is_new: bool, /) -> Guess:
    sources, unfollowed, unexplained, leads = [], [], [], []
    for step in course:
        if isinstance(step, int):
            sources.append(step)
            leads = [step]
            continue
        anchors = [struct.pack("<Q", it) for it in unpacked(step)[:MAX_ANCHORS]]
        unknown = [it for it in anchors if not get_hints(space, it)]
        hinted = [name for name, _ in groupby(get_hints(space, b"".join(anchors)))]
        if hinted and len(unknown) < FEWEST_UNKNOWN:
            sources += hinted + _after(space, leads[-1:])
            leads = hinted[-MAX_LEADS:]
            continue
        expected = _after(space, leads)
        sources += hinted + expected + _after(space, hinted)
        unfollowed += [it for it in leads if successor(space, it) is None]
        unexplained.append(b"".join(unknown))
        leads = (hinted if is_new else expected + hinted)[-MAX_LEADS:]
    return sources, unfollowed, unexplained


def _after(space: Space, names: list[int]) -> list[int]:
    return [after for name in names if (after := successor(space, name)) is not None]
