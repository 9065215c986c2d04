"""Calls to every kernel function that works on an arena, chosen by a string of bytes.

The tests play a script on the C kernel and on the reference, and compare what they say. The fuzzer
plays scripts on the C kernel alone. Either way, a frame that can be rebuilt must come out right.
"""

import random
from itertools import pairwise

from sendonce.protocol.codec.block import digest_of, name_of
from sendonce.protocol.wire.frame import literal_step
from sendonce.protocol.wire.limits import KIB, MAX_BLOCK, MAX_FRAME

NOISE = random.Random(0).randbytes(MAX_FRAME)


class Script:
    def __init__(self, kernel, choices, longest=MAX_FRAME):
        self.kernel, self._choices, self._longest = kernel, list(reversed(choices)), longest
        size = self.pick([0, 300, 40 * KIB, 200 * KIB, 700 * KIB, 4 * MAX_FRAME])
        arenas = kernel.new_arena(size), kernel.new_arena(size)
        has_store = self.pick([True, False])
        self.sender, self.receiver = ((arena, 7, 0.0, 0.0, 9, has_store) for arena in arenas)
        self.position = (0, 0, None, 0)
        kernel.take_sightings(self.receiver[0], 2**63)
        self.said = []

    def play(self):
        """All that the kernel said, as plain values."""
        moves = [self.frame, self.frame, self.forged_frame, self.add, self.tend]
        while self._choices and len(self.said) < 400:
            self.pick(moves)()
        for space in (self.sender, self.receiver):
            self.call("block_names", space)
            self.call("take_sightings", space[0], 0)
            self.call("arena_counts", space[0])
        return self.said

    def number(self, size=1):
        return int.from_bytes(bytes(self._choices.pop() for _ in self._choices[:size]))

    def pick(self, items):
        return items[self.number() % len(items)]

    def call(self, function, *arguments):
        try:
            result = getattr(self.kernel, function)(*arguments)
        except ValueError:
            result = ValueError
        self.said.append((function, _plain(result)))
        return result

    def data(self, longest):
        """Mostly stretches of the same noise with a few edits, so that much of it is known."""
        start, size = self.pick([0, 0, 0, 70_001]), self.number(2) * longest >> 16
        data = bytearray(NOISE[start : start + size] if self.number() % 8 else size)
        for _ in range(self.number() % 4):
            at = self.number(2) * len(data) >> 16
            data[at : at + self.number()] = bytes([self.number()]) * self.number()
        return bytes(data[:longest])

    def name(self, space):
        return self.pick([*self.kernel.block_names(space)[:250], self.number(), 2**64 - 1])

    def space(self):
        """One of the two, at some time, and now and then for another peer."""
        arena, tag, *_ = self.pick([self.sender, self.receiver])
        tag, times = self.pick([tag, tag, tag, 8]), (float(self.number()), float(self.number()))
        return arena, tag, *times, tag + 2, tag == 7

    def frame(self):
        data = memoryview(self.data(self._longest))
        pieces, is_open = self.call("cut", self.sender, self.position[0], data)
        assert b"".join(piece[0] for piece in pieces) == data
        segments = [(it, anchors, digest_of(it), it, name_of(it)) for it, anchors, _, _ in pieces]
        if is_open:
            segments[-1] = (*segments[-1][:3], b"", 0)
        if segments and segments[0][3] and self.number() % 4 == 0:
            block = segments[0][3]
            tail = block[self.number() * len(block) >> 8 :]
            segments[0] = (tail, self.kernel.scan(tail, 0)[1], digest_of(tail), *segments[0][3:])
        course = [self.position[0], *[segment[1] for segment in segments]]
        self.call("guess_sources", self.sender, course, len(data) % 3 == 0)
        most = self.pick([MAX_FRAME, MAX_FRAME, 20 * KIB, 1])
        withheld = self.pick([(), (self.name(self.sender),)])
        self.position, steps, literals, *_ = self.call(
            "encode", self.sender, self.position, segments, most, withheld
        )
        starts, _, end, *_ = self.call("survey", steps, MAX_BLOCK, False)
        literals, share = memoryview(b"".join(literals)), bool(self.number() % 2)
        rebuilt = self.call("rebuild", self.receiver, steps, literals, MAX_FRAME, share)[0]
        assert rebuilt == [segment[0] for segment in segments[: len(rebuilt)]]
        crossings = zip(steps, [literals[a:b] for a, b in pairwise([*starts, end])], strict=True)
        blocks = [
            (name, block, None, *[crossing][: len(piece) == len(block)])
            for (piece, _, _, block, name), crossing in zip(segments, crossings, strict=False)
            if block
        ]
        self.call("keep", self.receiver, blocks)

    def forged_frame(self):
        """Steps such as a peer could make up."""
        space, steps = self.space(), []
        for _ in range(self.pick([1, 2, 3, 9, 129])):
            ops = bytes(self.number() for _ in range(self.pick([0, 3, 3, 6, 7])))
            names = [self.name(space) for _ in range(self.pick([0, 1, 1, 2]))]
            literal = literal_step(self.number(self.pick([1, 1, 3])))
            steps.append(self.pick([self.name(space), literal, (ops, names), (ops, names), None]))
        self.call("survey", steps, self.pick([MAX_BLOCK, MAX_FRAME]), bool(self.number() % 2))
        literals, room = memoryview(NOISE)[: self.number(2)], self.pick([MAX_FRAME, 0, 300])
        self.call("rebuild", space, steps, literals, room, bool(self.number() % 2))

    def add(self):
        space, data = self.space(), self.data(self.pick([300, 5000, self._longest // 4]))
        anchors = NOISE[: self.pick([0, 8, 64, 67, 2000])]
        for number in range(self.pick([1, 1, 30])):
            block = data + bytes([number])
            self.kernel.add_block(space, name_of(block), block, anchors)
            if (len(data) + number) % 3 == 0:
                self.kernel.let_pass(space, name_of(block))
        self.call("keep", space, [(name_of(data), data, self.pick([None, digest_of(data)]))])

    def tend(self):
        space = self.space()
        name, other, anchors = self.name(space), self.name(space), NOISE[: self.number()]
        self.call(*self.pick([
            ("get_block", space, name),
            ("load", space, [(it, NOISE[: it % 5000], anchors, 99.0) for it in (name, other ^ 1)]),
            ("rebase", NOISE[:300], anchors[-9:], anchors[-18:-9]),
            ("parse_records", [bytes(self.number() for _ in range(other % 60)), anchors]),
            ("remove_block", space, name),
            ("set_stored_at", space, name),
            ("take_sightings", space[0], self.pick([0, 2**62, 2**64 - 1])),
            ("lacking", space, [name, other], True),
            ("lacking", space, [name, other], False),
            ("put_hints", space, anchors, name),
            ("get_hints", space, anchors),
            ("follow", space, name, [other, name]),
            ("successor", space, name),
            ("successors", space, [name, other]),
            ("suggest_successors", space, {name: other, other: name}),
            ("guess_sources", space, [name, anchors, b"", other, NOISE[:2000]], bool(other % 2)),
            ("smallest_anchors", [anchors, b"", NOISE[:2000]], name % 9, other % 7),
        ]))  # fmt: skip


def _plain(value):
    if isinstance(value, list | tuple):
        return [_plain(it) for it in value]
    return name_of(value) if isinstance(value, bytes | memoryview) else value
