"""The sender's side: a frame with deflate data goes as its plain bytes, if that is smaller.

Otherwise it goes as it is, with a layout by which the receiver can inflate it and learn them.
"""

from array import array
from collections.abc import Generator

from ...counts import ByteCounts
from ...framing.holes import take_out
from ...wire.frame import UNCACHED, literal_step
from ...wire.limits import KIB, MAX_FRAME, MAX_PLAIN, MIB, WINDOW
from ...wire.unpacking import START, Layout, Model, Unpacking, pack_layout, pack_unpacking
from .. import kernel
from ..body import Draft
from ..compression import DEFAULT_LEVEL, compress
from ..encoder import HEAVY, EncodeJob, Encoder, Pause, PendingBytes, Steps
from ..incoming import inner_starts
from ..kernel import Segment, Space
from . import inner
from .backlog import MOST_BLOCKS, Backlog
from .containers import may_hold_start
from .finder import Contents, MemberFinder, Run
from .models import LEAST_SAMPLE, TOKENS, choose_model, describe_runs
from .peer_state import PeerInflateState
from .policy import Effort, UnpackPolicy

USUAL_PLAIN = MAX_PLAIN // 3
"""For one frame. The rest is in case the data starts to shrink more."""
LEAST_SIZE, FIRST_SIZE, MOST_SIZE = 64 * KIB, 256 * KIB, 512 * KIB
MOST_CATCHING_UP = 256 * MIB
"""Plain bytes, for one frame."""
MOST_LAYOUT = 48 * KIB
"""What a body has room for, beside a whole frame of literals."""
# Links that are worth unpacking for leave the time.
LEVEL = 9


class Unpacker:
    """What a stream's frames have in common. One job at a time may use it."""

    __slots__ = (
        "backlog", "encoders", "finder", "frame_size", "is_alert", "learning", "model", "peer",
        "poor_frames", "rebuilding",
    )  # fmt: skip

    def __init__(self, start: int) -> None:
        self.finder = MemberFinder()
        self.backlog = Backlog()
        self.is_alert = False
        """Whether the backlog may hold the start of a member, or part of one."""
        self.peer = PeerInflateState()
        self.encoders = [Encoder(it) for it in inner_starts(start)]
        self.frame_size = FIRST_SIZE
        self.model: Model | None = None
        self.poor_frames = 0
        """For which the model was often wrong."""
        self.learning = Effort(seconds_per_byte=20e-9, grace=0.3)
        self.rebuilding = Effort(seconds_per_byte=100e-9, grace=0.1)

    @property
    def memory(self) -> int:
        return self.backlog.memory + (WINDOW + 2 * KIB) * self.finder.is_inside

    def catch_up(self, space: Space, keep: int = 0) -> None:
        room = MOST_CATCHING_UP
        for block in self.backlog.take(space, keep):
            if block is None or room < 0:
                self.finder = MemberFinder()
            else:
                room -= self.finder.feed(block, keep=False).inflated


class UnpackingJob(EncodeJob):
    __slots__ = (
        "_holds_up",
        "_inner_new",
        "_may_rebuild",
        "_own_blocks",
        "_policy",
        "_unpacker",
        "effort",
        "outcomes",
    )

    def prepare(self, unpacker: Unpacker, policy: UnpackPolicy, holds_up: bool) -> None:
        self._unpacker, self._policy, self._holds_up = unpacker, policy, holds_up
        self._may_rebuild = policy.allows(unpacker.rebuilding, holds_up)
        self._inner_new: list[Segment] = []
        self.outcomes: dict[str, int] = {}
        self.effort: Effort | None = None

    def conclude(self) -> None:
        """On the event loop."""
        self._policy.counts.update(self.outcomes)
        if self._holds_up and "new" in self.outcomes:
            # These bytes will soon show what the link can do, so there is no need to guess.
            self._unpacker.rebuilding.grace = 0
        if self.effort is not None and (size := sum(map(len, self.pieces))):
            self.effort.note(self.heavy_seconds, size, self._holds_up)

    def new_segments(self) -> list[Segment]:
        return self._inner_new or super().new_segments()

    def steps(self, asks_store: bool) -> Steps:
        unpacker, written = self._unpacker, self.written
        if written.segments is None:
            opened = bytes(self._encoder.open_block)
            written.may_hold_start = may_hold_start(written.data)
            # Short frames come this way only in the open block.
            unpacker.is_alert = unpacker.is_alert or may_hold_start(opened[-KIB:])
        else:
            opened = b""
        unpacker.is_alert |= written.may_hold_start
        if unpacker.is_alert:
            self._most_literals = min(self._most_literals, unpacker.frame_size)
        segments = self.cut()
        yield from super().steps(asks_store)
        size = sum(map(len, self.pieces))
        if not (unpacker.is_alert and unpacker.peer.wants(size, self.draft.literal_size)):
            yield from self._pass_over(segments[: len(self.pieces)])
            return
        # The peer gets these only once it has made the frame from the inner bodies.
        self._own_blocks = tuple(block[0] for block in self.changes[-1][0])
        yield HEAVY
        self.effort = unpacker.learning
        if (contents := self._take_apart(opened)) is not None:
            yield from self._unpack(contents, size, asks_store)

    def _pass_over(self, segments: list[Segment]) -> Steps:
        unpacker = self._unpacker
        unpacker.backlog.add(segments)
        unpacker.peer.follows = False
        if unpacker.backlog.is_long and unpacker.is_alert:
            yield HEAVY
            unpacker.catch_up(self._space, keep=MOST_BLOCKS * 3 // 4)
        elif unpacker.backlog.is_long:
            unpacker.backlog, unpacker.finder = Backlog(), MemberFinder()

    def _take_apart(self, opened: bytes) -> Contents | None:
        unpacker = self._unpacker
        unpacker.catch_up(self._space)
        still_open = 0 if self.written.segments else len(self._encoder.open_block)
        unpacker.finder.feed(unpacker.backlog.take_open(opened, still_open), keep=False)
        contents = unpacker.finder.feed(b"".join(self.pieces))
        unpacker.is_alert = unpacker.finder.is_inside
        self.outcomes["too_large"] = contents.passed_over
        runs = contents.runs.values()
        packed, plain = sum(len(it.data) for it in runs), sum(len(it.plain) for it in runs)
        if plain:
            unpacker.frame_size = min(max(USUAL_PLAIN * packed // plain, LEAST_SIZE), MOST_SIZE)
        if contents.is_worth_unpacking:
            return contents
        if unpacker.peer.follows and not contents.kept:
            self._attach(Layout(contents.holes, [0]))
        else:
            unpacker.peer.follows = False
        return None

    def _unpack(self, contents: Contents, size: int, asks_store: bool) -> Steps:
        unpacker, peer = self._unpacker, self._unpacker.peer
        followed, doubted = peer.follows, peer.is_doubted
        peer.follows = peer.is_doubted = False
        first = contents.continued
        resume = first.member if first and (doubted or not followed) else None
        if resume and not followed and len(_pack(resume[1])[1]) > peer.resume_allowance:
            del contents.runs[0]
            resume, contents.goes_on = None, contents.goes_on and bool(contents.runs)
        layout = Layout(contents.holes, contents.spans(), resume)
        if not contents.runs or len(_pack(pack_layout(layout))[1]) > MOST_LAYOUT:
            return
        peer.follows = contents.goes_on
        runs, plain = list(contents.runs.values()), contents.plain()
        self._restore_hints()
        jobs = yield from self._encode_inner(unpacker.encoders[0], plain, 0, asks_store)
        self._inner_new = [segment for job in jobs for segment in job.new_segments()]
        # The new plain bytes will shrink about as they did in the frame.
        new = sum(it.draft.literal_size for it in jobs) * size // max(len(plain), 1)
        is_known = bool(plain) and new < self.draft.literal_size * 3 // 4
        rebuilds = is_known and self._may_rebuild
        self.effort = unpacker.rebuilding if rebuilds else unpacker.learning
        model = self._model_for(max(runs, key=lambda it: len(it.data)), rebuilds)
        outcome = "fast_link" if is_known and not rebuilds else "new"
        if (
            model is not None
            and (rebuilds or model == TOKENS)
            and (told := describe_runs(model, runs))
        ):
            unpacker.poor_frames += model != TOKENS and len(told) > 256 + size // 100
            # Only a list of tokens is long enough to be worth caching.
            flags = 0 if model == TOKENS else UNCACHED
            descriptions = yield from self._encode_inner(
                unpacker.encoders[1], told, flags, asks_store
            )
            hole_bytes = take_out(b"".join(self.pieces), contents.holes)[1]
            whole = Layout(layout.holes, layout.spans, resume, model, hole_bytes)
            if rebuilds and self._send_inner(whole, jobs, descriptions):
                outcome = "rebuilt"
            elif model == TOKENS:
                layout = Layout(layout.holes, layout.spans, resume, model)
        if outcome != "rebuilt":
            self._attach(layout)
        self.outcomes[outcome] = sum(len(it.data) for it in runs)

    def _restore_hints(self) -> None:
        """The frame's own blocks have taken over the anchors of the old ones that they resemble.

        Those may be the only copy of a gap, such as the directory at the end of a zip file.
        """
        for name in set(self.named).difference(it[4] for it in self.segments):
            if block := kernel.get_block(self._space, name):
                kernel.put_hints(self._space, block[1], name)

    def _attach(self, layout: Layout) -> None:
        self.draft.unpacking = pack_unpacking(Unpacking(*_pack(pack_layout(layout))))

    def _model_for(self, longest: Run, rebuilds: bool) -> Model | None:
        unpacker, policy = self._unpacker, self._policy
        is_another = unpacker.model is None or longest.member is START
        if is_another and (rebuilds or len(longest.data) >= LEAST_SAMPLE):
            unpacker.model = policy.last_model = choose_model(longest, policy.last_model)
        elif rebuilds and unpacker.poor_frames.bit_count() == 1:
            # The sample may have suited several. Look again, but ever more seldom.
            unpacker.poor_frames += 1
            if (best := choose_model(longest, None)) != TOKENS:
                unpacker.model = policy.last_model = best
        return unpacker.model

    def _encode_inner(
        self, encoder: Encoder, data: bytes, flags: int, asks_store: bool
    ) -> Generator[Pause, None, list[EncodeJob]]:
        jobs: list[EncodeJob] = []
        for piece, is_last in inner.pieces(data):
            written = PendingBytes(piece, flags, is_last, 0, 0)
            jobs.append(job := EncodeJob(encoder, self._space, written, len(jobs), MAX_FRAME, True))
            job.withheld, job.findings = self._own_blocks, self.findings
            yield from job.steps(asks_store)
            self.changes += job.changes
        return jobs

    def _send_inner(self, layout: Layout, plain: list[EncodeJob], told: list[EncodeJob]) -> bool:
        """In place of the frame's own steps and literals, if that is smaller."""
        bodies = [
            [memoryview(b"".join(it.draft.compress(LEVEL))) for it in jobs]
            for jobs in (plain, told)
        ]
        unpacking = pack_unpacking(Unpacking(*_pack(pack_layout(layout)), *bodies))
        if len(unpacking) >= sum(map(len, self.draft.compress(DEFAULT_LEVEL))):
            return False
        steps = [literal_step(len(piece)) for piece in self.pieces]
        self.draft = Draft(self.draft.flags, self.draft.digest, [*steps], unpacking=unpacking)
        self.saved = ByteCounts(unpacking=sum(map(len, self.pieces)))
        self.named = [name for job in (*plain, *told) for name in job.named]
        own = {it[4] for job in (*plain, *told) for it in job.segments}
        self.borrowed = array("Q", set(self.named) - own)
        return True


def _pack(data: bytes) -> tuple[bool, bytes]:
    packed = compress([data], len(data), LEVEL)
    return packed is not None, packed or data
