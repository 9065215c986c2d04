"""What the streams of one session share."""

from ..budget import Budget
from ..codec.block import Blocks
from ..codec.deflate.policy import UnpackPolicy
from ..codec.kernel import News
from ..counts import FaultCounts, SignatureCounts
from ..frame_size import FrameSize
from ..offers.asker import Asker
from ..offers.signer import Signer
from ..scheduler import Scheduler
from ..wire.hello import CREDIT
from .outgoing import HeldFrame
from .receive_credit import GrantedCredit
from .send_credit import SendCredit


class Context:
    def __init__(
        self,
        blocks: Blocks,
        budget: Budget,
        faults: FaultCounts,
        features: frozenset[str],
        unpack: UnpackPolicy | None = None,
        signature_counts: SignatureCounts | None = None,
    ) -> None:
        self.blocks = blocks
        self.budget = budget
        self.faults = faults
        self.features = features
        """Those that both sites have."""
        self.linked = False
        self.scheduler = Scheduler()
        self.unpack = unpack or UnpackPolicy()
        self.frame_size = FrameSize(self.unpack.link)
        self.credit = SendCredit(self.scheduler, CREDIT in features)
        """What the peer has promised to hold."""
        self.granted = GrantedCredit(budget.receiving, self.scheduler, CREDIT in features)
        """What this site has promised."""
        counts = signature_counts or SignatureCounts()
        self.asker = Asker(self.scheduler, budget, counts)
        self.signer = Signer(self.scheduler, budget, counts)
        self.unsent: dict[int, HeldFrame] = {}
        """Blocks that are cached here and have not left yet, with the frame that carries each."""
        self.ready: dict[int, None] = {}
        """Streams that may now be able to do something that they could not."""

    def record(self, news: News) -> None:
        self.faults.collisions += news[3]
        self.blocks.record(news)
