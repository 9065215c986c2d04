"""What the sending halves of one session's streams share."""

from functools import partial

from ..buffers import Bytes
from ..codec.body import Draft
from ..codec.deflate.policy import UnpackPolicy
from ..context import Context
from ..counts import SignatureCounts
from ..job_group import QUICK, JobGroup, Stopwatch
from ..jobs import Steps
from ..offers.sender import OfferSender
from ..slots import Slots
from ..wire.hello import CREDIT
from .credit import SendCredit
from .frame_size import FrameSize
from .level import CompressionLevel
from .outgoing import HeldFrame
from .risk import Trust

COMPRESSION_COST = 4
"""For each literal byte."""


class Sending:
    def __init__(
        self,
        context: Context,
        unpack: UnpackPolicy,
        level: CompressionLevel,
        counts: SignatureCounts,
    ) -> None:
        self.context = context
        self.unpack = unpack
        self.trust = Trust()
        self.level = level
        self.frame_size = FrameSize(unpack.link)
        self.credit = SendCredit(context.scheduler, CREDIT in context.features)
        """What the peer has promised to hold."""
        self.offers = OfferSender(context.scheduler, context.budget, counts)
        self.unsent: dict[int, HeldFrame] = {}
        """Blocks that are cached here and have not left yet, with the frame that carries each."""
        self.matching = Slots()
        """One frame is matched at a time, so that any block it finds is in `unsent` or has left."""

    def compress(self, jobs: JobGroup, draft: Draft) -> Steps[list[Bytes]]:
        cost, stopwatch = COMPRESSION_COST * draft.literal_size * draft.compressible, Stopwatch()
        level = self.level.for_draft(draft, cost <= QUICK, self.unpack.link.clock)
        body = yield from jobs.compute(cost, partial(draft.compress, level), stopwatch)
        self.level.compressing += stopwatch.seconds
        return body
