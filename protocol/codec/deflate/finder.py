"""Watches a whole stream for deflate data, and holds next to nothing while there is none."""

from collections.abc import Sequence

from ...buffers import Bytes
from ...wire.limits import KIB, WINDOW
from .containers import may_hold_start
from .members import Contents, MemberFinder

LOOK_BEHIND = 1 * KIB
"""A member is found even if it began this long ago, as it may in short frames."""
LOOK_AHEAD = 512
MEMBER_COST = WINDOW + 4 * KIB


class DeflateFinder:
    """Each of the stream's bytes goes to `feed`, to `skip` or to `skip_unseen`, in order."""

    __slots__ = ("_members", "_recent")

    def __init__(self) -> None:
        self._members: MemberFinder | None = None
        self._recent = b""

    @property
    def is_inside(self) -> bool:
        return self._members is not None

    @property
    def memory(self) -> int:
        return MEMBER_COST * self.is_inside

    def is_alert(self, upcoming: Bytes) -> bool:
        """Whether deflate data may have begun, before the `upcoming` bytes or at their start."""
        return self.is_inside or may_hold_start(self._recent + upcoming[:LOOK_AHEAD])

    def feed(self, data: bytes, keep: bool = True) -> Contents:
        """A frame's bytes at most. Without `keep`, it gives no runs."""
        if (members := self._members) is None:
            members = MemberFinder()
            members.feed(self._recent, keep=False)
        contents = members.feed(data, keep)
        self.skip([data])
        self._members = members if members.is_inside else None
        return contents

    def skip(self, pieces: Sequence[Bytes]) -> None:
        """Any member that it was in is lost."""
        self._members = None
        for piece in pieces[-2:]:
            self._recent = (self._recent + piece[-LOOK_BEHIND:])[-LOOK_BEHIND:]

    def skip_unseen(self) -> None:
        """For bytes that are private, or are gone."""
        self._members, self._recent = None, b""
