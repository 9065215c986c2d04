"""Two sites whose every step comes in a random order, as do the ends of their jobs.

Faults come between the steps. Every stream must arrive exactly, unless an application aborted it.
"""

import random
from collections import Counter
from unittest.mock import patch

from sendonce.protocol.codec.deflate.policy import ALWAYS, AUTO
from sendonce.protocol.offers import policy
from sendonce.protocol.states import LONG_PATIENCE
from sendonce.protocol.wire.frame import CUT, FIN, RST
from sendonce.protocol.wire.hello import FEATURES
from sendonce.protocol.wire.limits import KIB, MIB
from sendonce.protocol.wire.request import Request
from tests.packed import FORMS

from .harness import FEATURES_1_1_0, Pair, narrow_names

_LETTERS = bytes(97 + byte % 16 for byte in range(256))


class Chaos:
    def __init__(self, seed):
        self.random = chance = random.Random(seed)
        self.reached = Counter()
        self.given_up, self.vanished = set(), set()
        self.name_bits = chance.choice([64, 64, 64, 6, 2])
        self.scale = chance.choice([2, 40, 100, 100, 100, 300, 300, 1200]) * KIB
        # Most are far below the least --buffer-size, so that little data forces drops.
        budgets = [4, 8, 16, 256] if self.scale > MIB else [1, 1, 2, 4, 256]
        self.starts_one_sided = chance.random() < 0.3
        if self.starts_one_sided:
            budgets = [16, 256]  # Smaller ones have no room for offers.
        self.pair = Pair(
            budgets=[chance.choice(budgets) * MIB for _ in range(2)],
            caches=[chance.choice([64 * KIB, MIB, 64 * MIB, 64 * MIB]) for _ in range(2)],
            features=chance.choice([FEATURES, FEATURES, FEATURES, FEATURES_1_1_0, ()]),
            socket_size=chance.choice([4, 32, 256]) * KIB,
            unpack=chance.choice([ALWAYS, ALWAYS, AUTO]),
            workers=chance.choice([1, 2, 8]),
        )
        for site in self.pair.sites:
            site.blocks.keeps, site.blocks.layered = chance.choice([(0, 0), (0, 1), (1, 1)])
        self.packed_share = chance.choice([0, 0.5, 1])
        self.files = [
            chance.randbytes(self.scale),
            chance.randbytes(self.scale).translate(_LETTERS),
        ]
        # Each seed leaves some faults out and makes others common, which reaches rarer states.
        faults = {
            self.open: 2, self.abort: 0.3, self.stall: 2, self.close_block: 1, self.cut: 0.7,
            self.damage: 2, self.crowd: 0.5, self.fail: 0.3, self.tick: 1, self.drop: 0.2,
            self.forget: 0.5,
        }  # fmt: skip
        work = [self.write, self.step, self.begin, self.end, self.send, self.arrive, self.read]
        self.actions = {action: rate * chance.choice([0, 1, 3]) for action, rate in faults.items()}
        self.actions |= {action: chance.choice([4, 12, 30]) for action in work}

    def run(self):
        # Most streams here are too short to count as bulk.
        with narrow_names(self.name_bits), patch.object(policy, "BULK", KIB):
            if self.starts_one_sided:
                for file in self.files:
                    self.pair.transfer(file)
                self.forget(self.pair.near)
                self.pair.settle()
            for _ in range(self.random.randint(1, 5)):
                self.open(self.random.choice(self.pair.sites))
            actions, rates = zip(*self.actions.items(), strict=True)
            for action in self.random.choices(actions, rates, k=self.random.choice([200, 900])):
                self.pair.now += 0.001
                action(self.random.choice(self.pair.sites))
                self.pair.check_budgets()
                for site in self.pair.sites:
                    self.reached.update({end.stream.state.name for end in site.ends.values()})
            self.finish()
        return self.reached

    def finish(self):
        pair = self.pair
        if not pair.linked:
            self.cut(pair.near)
        # Readers that stay stalled must not hold up the others.
        pair.settle()
        for flow in pair.flows:
            if not (flow.stalled or flow.stream.aborted):
                assert flow.ended, f"a stream hangs behind a stalled one: {flow}"
        for flow in pair.flows:
            flow.stalled = False
        # A connection that fails while nothing touches it is noticed at a tick. No more than one
        # is needed: no stream may depend on running out of patience.
        pair.settle()
        pair.tick(0)
        pair.settle()
        for stream in pair.streams:
            # The exception: both have failed, and neither end fits the other's window.
            if len(stream.ends) == 2 and all(map(_waits_unheard, stream.ends)):
                for end in stream.ends:
                    for seconds in (0, LONG_PATIENCE + 1):
                        end.pump.tick(pair.now + seconds)
                    assert end.stream.traits.over
        pair.finish()
        for stream in pair.streams:
            self.reached["aborted" if stream.aborted else "completed"] += 1
            for flow in stream.flows:
                self.reached["reset after data"] += flow.ended == RST and flow.read > 0
                self.check_nothing_is_lost(flow)
        for site in pair.sites:
            self.reached.update(site.faults.repairs)
            self.reached["offers and signatures"] += site.signatures.sent
            self.reached["collision"] += site.faults.collisions
            for means in ("reference", "delta", "compression", "unpacking", "passed_through"):
                self.reached[means.replace("_", " ")] += getattr(site.received, means)

    def check_nothing_is_lost(self, flow):
        """A failure at the writer's end costs the reader none of the bytes ahead of it."""
        (back,) = (it for it in flow.stream.flows if it is not flow)
        if flow.stream not in self.given_up and back.ending == FIN and back not in self.vanished:
            assert flow.read == len(flow.data), flow
            assert flow.ended == (FIN if flow.ending == FIN else RST), flow

    def content(self):
        chance = self.random
        kind = chance.random()
        if kind < 0.15:
            return chance.randbytes(chance.choice([0, 0, 1, 300]))
        if kind < 0.2:
            return chance.randbytes(chance.choice([1, 7])) * (self.scale // 4)
        if kind < 0.25:
            return b"SSH-2.0-x\r\n" + chance.randbytes(self.scale // 2)
        data = bytearray(chance.choice(self.files))
        for _ in range(chance.choice([0, 0, 1, 6])):
            at = chance.randrange(len(data) + 1)
            data[at : at + chance.choice([0, 5, 900])] = chance.randbytes(chance.choice([0, 5, 99]))
        self.files.append(bytes(data))
        is_packed = chance.random() < self.packed_share
        pack = chance.choice(list(FORMS.values())) if is_packed else bytes
        return pack(self.files[-1]) * chance.choice([1, 1, 1, 2])

    def pick(self, items):
        items = list(items)
        return self.random.choice(items) if items else None

    def open(self, site):
        chance = self.random
        if len(self.pair.streams) < 10:
            options = {name: chance.random() < 0.9 for name in ("dedup", "compress", "confirm")}
            request = Request("target", chance.randrange(2), **options)
            stream = self.pair.open(self.content(), self.content(), site, request)
            for flow in stream.flows:
                flow.ending = chance.choices([FIN, RST, CUT], [30, 1, 1])[0]

    def abort(self, site):
        if end := self.pick(site.ends.values()):
            self.given_up.add(end.incoming.stream)
            end.abort()

    def fail(self, site):
        """An application goes away, in order or not."""
        if (end := self.pick(site.ends.values())) and end.stream.traits.reads:
            if self.random.random() < 0.5 and not end.socket.dead:
                end.outgoing.ending = RST
            self.vanished.add(end.outgoing)
            end.socket.fail()

    def tick(self, site):
        """Long enough for a reader to count as paused, but patience never runs out."""
        if self.pair.now < 8:
            self.pair.now += 0.3
        site.tick()
        self.reached["parked"] += any(end.receiver.queue.parked for end in site.ends.values())

    def drop(self, site):
        """As the budget does in the last resort. With credit, it seldom comes to that."""
        end = self.pick(it for it in site.ends.values() if it.receiver.queue.held)
        if end and not (self.pair.has_credit and end.incoming.stalled):
            end.receiver.drop()
            site.advance_ready()

    def stall(self, site):
        if end := self.pick(site.ends.values()):
            end.incoming.stalled = not end.incoming.stalled
            self.reached["stall"] += 1

    def close_block(self, site):
        if end := self.pick(it for it in site.ends.values() if it.send_pipeline._open_blocks.size):
            self.reached["early close"] += end.close_block()

    def cut(self, site):
        """Or resume. Streams also move on between the making of the Syncs and their use."""
        pair = self.pair
        if pair.linked:
            self.reached["cut"] += 1
            self.reached["cut before an answer"] += site.receiving.signer.unanswered
            self.reached["lost packet"] += pair.cut()
            return
        self.reached["lost open"] += sum(len(it.ends) == 1 for it in pair.streams if not it.aborted)
        syncs = pair.syncs()
        self.reached["resumed inside a body"] += sum(len(it.partials) for it in syncs)
        if self.random.random() < 0.5:
            for action in (self.open, self.end, self.read, self.write):
                action(self.random.choice(pair.sites))
        pair.attach(syncs)

    def damage(self, site):
        for _ in range(self.random.choice([1, 3, 30])):
            if (name := self.pick(names := site.block_names())) is None:
                return
            harm = self.random.choice(["evicted", "rotted", "swapped"])
            self.reached[harm] += 1
            if harm == "evicted":
                site.evict(name)
            elif harm == "rotted":
                data = site.blocks.peek(name).data
                site.put_block(name, bytes([data[0] ^ 1]) + data[1:])
            else:
                site.put_block(name, site.blocks.peek(self.pick(names)).data)

    def forget(self, site):
        site.evict_all()
        site.peer.claim_older_blocks()

    def crowd(self, site):
        """Other links come and go, which moves the bounds of the pools."""
        if site.links and self.random.random() < 0.3:
            site.admit_links(-1)
        else:
            self.reached["crowded"] += site.admit_links(1)

    def write(self, site):
        if end := self.pick(it for it in site.ends.values() if not it.send_pipeline.ended):
            end.write(self.random.choice([1, 100, 200, 5 * KIB, 70 * KIB, MIB, MIB]))
            self.reached["half-close"] += end.incoming.ended == FIN and not end.send_pipeline.ended

    def step(self, site):
        site.advance()
        self.reached["waited for a block"] += len(site.context.arrivals.by_wanted_block)
        self.reached["delayed answer"] += site.receiving.signer.unanswered > 1

    def begin(self, site):
        """A worker or the store does something, and the event loop has yet to hear of it."""
        if task := self.pick(site.tasks):
            task.begin()
            self.reached["reported late"] += 1

    def end(self, site):
        for _ in range(self.random.choice([1, 1, 8])):
            if task := self.pick(site.tasks):
                self.reached["out of order"] += task is not site.tasks[0]
                site.finish_task(task)

    def send(self, site):
        if self.pair.linked:
            site.send(self.random.choice([KIB, 16 * KIB, 256 * KIB, 256 * KIB]))
        elif self.random.random() < 0.2:
            self.cut(site)

    def arrive(self, site):
        for _ in range(self.random.choice([1, 4])):
            site.receive(decode=False)

    def read(self, site):
        if end := self.pick(site.ends.values()):
            end.read(self.random.choice([1, 10 * KIB, MIB, MIB]))
        site.call_back()


def _waits_unheard(end):
    return end.socket.dead and end.stream.traits.has_peer and not end.receiver.queue.ending
