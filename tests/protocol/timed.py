"""A pair on a link with a rate and a delay, whose readers are slow or paused, in simulated time."""

from collections import deque
from math import inf

from sendonce.protocol.wire.limits import MAX_SLICE
from sendonce.proxy.link.pacing import MIN_SLICE

from .harness import PLENTY


class TimedLink:
    """`rate` is in bytes a second, each way. Set `paces[flow]` to slow a reader down."""

    def __init__(self, pair, rate, round_trip, step=0.01):
        self.pair, self.rate, self.round_trip, self.step = pair, rate, round_trip, step
        self.paces = {}
        self.longest_silence = 0
        """For any reader that was waiting for bytes."""
        self.most_held = 0
        """By the far site, for its readers."""
        self._in_flight = {site: deque() for site in pair.sites}
        self._free_at = dict.fromkeys(pair.sites, 0)
        self._heard_at = {}
        self._next_tick = pair.now

    @property
    def packet_size(self):
        return min(max(int(self.rate * self.step), MIN_SLICE), MAX_SLICE)

    def cut(self):
        """All that is in flight is lost, and the sites link again at once."""
        for packets in self._in_flight.values():
            packets.clear()
        self._free_at = dict.fromkeys(self.pair.sites, 0)
        self.pair.reconnect()

    def run(self, seconds=inf, until=lambda: False):
        """Returns the seconds that passed."""
        pair, start = self.pair, self.pair.now
        while pair.now - start < seconds and not until():
            assert pair.now - start < 3600, "an hour has passed"
            pair.now += self.step
            for site in pair.sites:
                self._arrive(site)
                self._read(site)
                self._send(site)
            if pair.now >= self._next_tick:
                self._next_tick = pair.now + 1
                for site in pair.sites:
                    site.session.ping(pair.now)
                    site.tick()
            pair.check_budgets()
            self.most_held = max(self.most_held, pair.far.budget.receiving.used)
        return pair.now - start

    def stop(self):
        """Hand what is in flight over to the pair, which can then go on by itself."""
        for site, packets in self._in_flight.items():
            site.inbox += [packet for _, packet in packets]
            packets.clear()

    def _send(self, site):
        now, size = self.pair.now, self.packet_size
        site.prepare()
        while self._free_at[site] <= now + self.step and (packet := site.send(size)):
            self._free_at[site] = max(self._free_at[site], now) + len(packet) / self.rate
            arrival = self._free_at[site] + self.round_trip / 2
            self._in_flight[site.peer].append((arrival, site.peer.inbox.pop()))
            if not site.context.scheduler.queued:
                site.prepare()

    def _arrive(self, site):
        packets = self._in_flight[site]
        while packets and packets[0][0] <= self.pair.now:
            site.inbox.append(packets.popleft()[1])
            site.receive()
        site.work()
        site.call_back()

    def _read(self, site):
        now = self.pair.now
        for end in list(site.ends.values()):
            flow = end.incoming
            before, most = flow.read, int(self.paces.get(flow, PLENTY) * self.step)
            while end.read(most - (flow.read - before)):
                pass
            if flow.read > before or flow.stalled or flow.read == len(flow.data):
                self._heard_at[flow] = now
            silence = now - self._heard_at.setdefault(flow, now)
            self.longest_silence = max(self.longest_silence, silence)
        for socket in site.sockets:
            if socket.let_go and not socket.incoming.stalled:
                socket.take(int(self.paces.get(socket.incoming, PLENTY) * self.step))
