"""Slow readers, paused readers, slow links and cuts, in simulated time.

However they combine, the link carries each byte about once, streams take about as long as they
would with no proxy, and memory stays within its pools.
"""

import random
from collections import Counter

from sendonce.protocol.wire.frame import FIN
from sendonce.protocol.wire.limits import KIB, MIB

from .harness import RAW, REQUEST, Pair
from .timed import TimedLink

# What a stream needs beyond its bytes' time: opening, slow start, and the last acknowledgement.
SPARE_ROUND_TRIPS = 12
# Frames are delivered whole, so a reader may start a few of them late.
SPARE_SECONDS = 2


class Weather:
    def __init__(self, seed):
        self.random = chance = random.Random(seed)
        self.reached = Counter()
        self.rate = chance.choice([16 * KIB, 128 * KIB, MIB, 4 * MIB])
        self.round_trip = chance.choice([0.02, 0.1, 0.3])
        self.cut_every = chance.choice([None, None, 3, 7])
        # The pools are small, but alone a stream's share still covers a round trip of the link.
        budgets = [chance.choice([16, 32]) * MIB for _ in range(2)]
        self.pair = Pair(budgets=budgets, socket_size=chance.choice([32, 256]) * KIB)
        if seed % 3 == 0:
            self.pair.far.claim_older_blocks()
        self.seconds = min(4 * MIB / self.rate, 20)
        self.link = TimedLink(self.pair, self.rate, self.round_trip, self.round_trip / 4)
        if self.rate < MIB:
            self.link.step = max(self.link.step, 0.05)
        self.round_trip = max(self.round_trip, 4 * self.link.step)

    def run(self):
        chance, pair, link = self.random, self.pair, self.link
        paused = [self.open(self.rate) for _ in range(chance.choice([0, 0, 1, 4]))]
        for flow in paused:
            flow.stalled = True
        self.until(lambda: pair.now > 3 + 1.2 * len(paused))

        count = chance.choice([1, 1, 3, 8])
        size = int(self.rate * self.seconds / count)
        flows, least = [self.open(size) for _ in range(count)], self.seconds
        for flow in flows:
            if slowness := chance.choice([0, 0, 1.5, 3]):
                link.paces[flow] = size / self.seconds / slowness
                least = max(least, self.seconds * slowness)
                self.reached["slow reader"] += 1
        start, cuts = pair.now, self.reached["timed cut"]
        self.until(lambda: all(flow.ended for flow in flows))
        lost_time = (self.reached["timed cut"] - cuts) * (self.round_trip + self.packet_time)
        spare = SPARE_ROUND_TRIPS * self.round_trip + lost_time + SPARE_SECONDS
        assert pair.now - start < 1.25 * least + spare, "it took much longer than with no proxy"

        for flow in paused:
            flow.stalled = False
            self.reached["paused reader"] += 1
        self.until(lambda: all(flow.ended for flow in paused))
        link.stop()
        pair.finish()
        assert all(flow.ended == FIN for flow in pair.flows)
        assert not pair.far.faults.repairs, "something was asked for again"
        lost = self.reached["timed cut"] * self.rate * (self.round_trip + self.packet_time)
        plain = sum(len(flow.data) for flow in pair.flows)
        assert pair.near.sent < 1.01 * plain + lost + 4 * KIB, "bytes crossed more than once"
        assert pair.far.sent < 0.01 * plain + 4 * KIB
        return self.reached

    @property
    def packet_time(self):
        """A cut takes the packet that is leaving, and all of one whose end has not arrived."""
        return 2 * self.link.packet_size / self.rate

    def open(self, size):
        request = self.random.choice([RAW, REQUEST])
        return self.pair.open(self.random.randbytes(size), request=request).up

    def until(self, done):
        while not done():
            self.link.run(self.cut_every or 60, until=done)
            if self.cut_every and not done():
                self.reached["timed cut"] += 1
                self.link.cut()
            assert self.pair.now < 1000, "it makes no progress"
