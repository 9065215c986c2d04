"""A gzip file that changes every night, between caches that are too small for it or get lost.

Whatever either site has forgotten, the link never carries more than 1.1 times the stream.
"""

import random
import zlib
from collections import Counter

from sendonce.protocol.codec.deflate.policy import ALWAYS, AUTO
from sendonce.protocol.wire.hello import FEATURES
from sendonce.protocol.wire.limits import KIB, MIB
from tests.packed import chunked, deflated, in_http2_frames, parts

from .harness import FEATURES_1_1_0, Pair
from .timed import TimedLink

MOST_COST = 1.1
SIZE = 1536 * KIB
"""It shrinks to 1 MiB, of which a stream's first trust is a thirtieth."""
_LETTERS = bytes(64 + byte % 32 for byte in range(256))


class Nights:
    def __init__(self, seed):
        self.random = chance = random.Random(seed)
        self.pair = Pair(
            caches=[chance.choice([1, 2, 3, 64]) * MIB for _ in range(2)],
            features=chance.choice([FEATURES, FEATURES, FEATURES, FEATURES_1_1_0]),
            unpack=chance.choice([ALWAYS, AUTO]),
        )
        self.link = TimedLink(self.pair, chance.choice([2, 8]) * MIB, chance.choice([0.02, 0.2]))
        # No model suits the second, so its tokens cross.
        self.compressor = chance.choice([{"level": 1}, {"level": 4, "strategy": zlib.Z_FILTERED}])
        self.framing = chance.choice(["none", "chunks", "HTTP/2"])
        self.edits, self.edit_size = chance.choice([(3, 50), (100, 2000), (6, 100 * KIB)])

    def run(self):
        pair, plain, reached = self.pair, self.text(SIZE), Counter()
        for _ in range(3):
            before = pair.near.sent + pair.far.sent
            flow = pair.open(data := self.packed(plain)).up
            self.link.run(until=lambda: flow.ended)  # noqa: B023
            self.link.stop()
            pair.finish()
            cost = (pair.near.sent + pair.far.sent - before) / len(data)
            assert cost <= MOST_COST, f"the link carried {cost:.3f} times the stream"
            reached["gzip saved in spite of repairs"] += cost < 0.7 and bool(
                pair.far.faults.repairs
            )
            reached["gzip after a loss"] += self.lose_blocks() and not pair.far.block_names()
            plain = self.edited(plain)
        return reached

    def text(self, size):
        return self.random.randbytes(size).translate(_LETTERS)

    def edited(self, plain):
        plain = bytearray(self.text(9) + plain)
        for _ in range(self.edits):
            at = self.random.randrange(SIZE - self.edit_size)
            plain[at : at + self.edit_size] = self.text(self.edit_size)
        return bytes(plain)

    def packed(self, plain):
        if self.framing == "HTTP/2":
            bodies = [deflated(it, **self.compressor) for it in parts(plain, len(plain) // 2 + 1)]
            return in_http2_frames(*bodies, seed=len(plain))
        data = deflated(plain, **self.compressor)
        return chunked(data) if self.framing == "chunks" else data

    def lose_blocks(self):
        share = self.random.choice([0, 0.1, 0.6, 1])
        for name in self.pair.far.block_names():
            if self.random.random() < share:
                self.pair.far.evict(name)
        return share > 0
