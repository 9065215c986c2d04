"""Which blocks a site's last tier keeps, when the data that repeats does not all fit.

Evicting the oldest saves nothing on a cycle that is too large: each block leaves just before it
comes back. So when blocks come back from too far, only a share of them is admitted. The share goes
by name, so it is the same blocks in every round, and at both sites.
"""

import math
import secrets
import time
from dataclasses import dataclass

from ..protocol.codec import kernel
from .lessons import Lessons
from .reuse_distances import Distance, ReuseDistances, Seen

STEPS_PER_HALVING = 16
"""The share is 1 at step 0, and shrinks with each step."""
FILLED = 0.92
"""Of the room. The rest allows for the sample's error."""
SAME_CROSSING = 8 << 20
"""Within this many bytes, a block that is seen again is the same one being used and then kept."""
LEAST_RETURNS = 4
"""From afar, before any block is refused."""
WORTH_A_CHANGE = 1.03
SOON_IN_A_ROW = 2
"""Once so many of a peer's blocks in a row were missed and came back soon, all of its are kept."""
LEAST_TRUST = 0.5
DISTRUST, TRUST = 0.12, 0.02
"""How far a whole round of admitted blocks moves the trust, if all are missed or all found."""
DECIDE_EVERY = 16
"""Sightings."""
FORGET_SECONDS = 35 * 86400
MAX_PEERS = 4096

_MIX, _MASK = 0xD6E8FEB86659FD93, (1 << 64) - 1


def share_at(step: int) -> float:
    return float(2 ** (-step / STEPS_PER_HALVING))


@dataclass(slots=True)
class _Evidence:
    """Of the blocks that need one step to be kept. It fades over about one of their rounds."""

    rate: float = 0.0
    """Their share of all the traffic."""
    count: float = 0.0


class Admission:
    def __init__(self, arena: kernel.Arena) -> None:
        self.room = 0.0
        """Plain bytes that the tier holds; 0 if unknown, which admits everything."""
        self.traffic = 0
        """About the bytes that have crossed, but for those that come back again and again."""
        self.secret = secrets.randbits(64)
        """It picks the sample, so that nobody can make up blocks that are always in it."""
        self._arena = arena
        self._distances = ReuseDistances()
        self._step = 0
        self._evidence: dict[int, _Evidence] = {}
        self._trust = 1.0
        """The share of `room` that has proved real."""
        self._soon: dict[int, int] = {}
        """The tags of peers whose blocks are coming back soon, each with its misses in a row."""
        self._undecided = self._decided_at = 0
        self._last_from_afar = 0.0

    @property
    def share(self) -> float:
        """Of the blocks that are admitted."""
        is_recent = time.monotonic() - self._last_from_afar < FORGET_SECONDS
        return share_at(self._step) if self.room and is_recent else 1.0

    def lessons(self, capacity: int, written: tuple[float, float]) -> Lessons:
        """The arguments are from the estimate of the room."""
        last_from_afar = time.time() - (time.monotonic() - self._last_from_afar)
        evidence = {step: (it.rate, it.count) for step, it in self._evidence.items()}
        sample = self._distances.lowest, self._distances.sample()
        return Lessons(
            self.secret,
            self._step,
            self._trust,
            last_from_afar,
            evidence,
            *sample,
            capacity,
            written,
        )

    def resume(self, lessons: Lessons, *, has_same_room: bool) -> None:
        """Goes on from where an earlier process stopped. In another room, only its sample holds."""
        self.secret = lessons.secret
        self._distances.resume(lessons.lowest, lessons.levels)
        if has_same_room:
            self._step, self._trust = lessons.step, lessons.trust
            self._last_from_afar = time.monotonic() - max(time.time() - lessons.last_from_afar, 0)
            self._evidence = {step: _Evidence(*it) for step, it in lessons.evidence.items()}

    def refused(self, tag: int, names: list[int], *, are_held: bool = False) -> list[int]:
        """Those of a peer's blocks that are not worth their room."""
        if not self._step or self._soon.get(tag, -1) >= (0 if are_held else SOON_IN_A_ROW):
            return []
        limit = int(self.share * (1 << 64))
        return [name for name in names if name * _MIX & _MASK >= limit]

    def watch(self) -> None:
        """Takes in the sampled blocks that frames have used or added since the last call."""
        below = _MASK >> self._distances.lowest if self.room else 0
        for sighting in kernel.take_sightings(self._arena, below):
            if self.room:
                self._note(*sighting)
        if self._undecided >= DECIDE_EVERY:
            self._decide()

    def set_room(self, room: float) -> None:
        self.room = room
        self._distances.reach(room)

    def _note(self, key: int, tag: int, name: int, size: int, clock: int, was_held: bool) -> None:
        before, is_soon = self._distances.last_seen(key), False
        if before is not None and clock - before.clock < min(SAME_CROSSING, self.room / 4):
            return
        if before is not None:
            distance = self._distances.distance(key, size)
            is_soon = distance.between <= FILLED * self.room * self._trust
            # What is in steady use is kept at any share, so it has no say.
            if not (is_soon and before.came_back_soon):
                self._weigh(distance, before, was_held)
        if not (is_soon and before and before.came_back_soon):
            self.traffic += size << self._distances.lowest
            self._undecided += 1
        misses = self._soon.pop(tag, 0)
        if is_soon and len(self._soon) < MAX_PEERS:
            self._soon[tag] = misses + (not was_held)
        is_admitted = not self.refused(tag, [name], are_held=was_held)
        self._distances.put(key, size, Seen(clock, self._step, is_admitted, is_soon))

    def _weigh(self, distance: Distance, before: Seen, was_held: bool) -> None:
        weight, between, busy = distance
        room = FILLED * self.room * self._trust
        step = 0
        if between > room:
            share = max((room - busy) / max(between - busy, 1), room / between / 4)
            step = math.ceil(-math.log2(share) * STEPS_PER_HALVING)
            self._last_from_afar = time.monotonic()
            if before.step and before.was_admitted:
                change = (TRUST if was_held else -DISTRUST) * min(weight / room, 1)
                self._trust = min(max(self._trust + change, LEAST_TRUST), 1)
            # With nothing refused it was found, so the tier holds more than was thought.
            if was_held and not (before.step or self._step):
                step = 0
        evidence = self._evidence.setdefault(step, _Evidence())
        evidence.rate += weight / self._round_at(step)
        evidence.count += 1

    def _decide(self) -> None:
        """Takes the share that would save the most. It keeps that much of all that fits with it."""
        passed, self._decided_at, self._undecided = self.traffic - self._decided_at, self.traffic, 0
        savings, rate, count = {0: 0.0}, 0.0, 0.0
        for step, evidence in sorted(self._evidence.items()):
            fading = math.exp(-passed / self._round_at(step))
            evidence.rate *= fading
            evidence.count *= fading
            if evidence.count < 0.1:
                del self._evidence[step]
            rate += evidence.rate
            count += evidence.count * bool(step)
            if not step or count >= LEAST_RETURNS:
                savings[step] = rate * share_at(step)
        fitting = max(step for step in savings if step <= self._step)
        present = savings[fitting] * share_at(self._step - fitting)
        best = max(savings, key=savings.__getitem__)
        if savings[best] >= present * WORTH_A_CHANGE and best != self._step:
            self._step = best
            if not best:  # The work has moved on.
                self._evidence.clear()
                self._trust = 1.0

    def _round_at(self, step: int) -> float:
        return max(self.room, 1) / share_at(step)
