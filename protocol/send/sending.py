"""What the sending halves of one session's streams share."""

from ..codec.deflate.policy import UnpackPolicy
from ..context import Context
from ..counts import SignatureCounts
from ..offers.sender import OfferSender
from ..wire.hello import CREDIT
from .credit import SendCredit
from .frame_size import FrameSize
from .outgoing import HeldFrame


class Sending:
    def __init__(self, context: Context, unpack: UnpackPolicy, counts: SignatureCounts) -> None:
        self.context = context
        self.unpack = unpack
        self.frame_size = FrameSize(unpack.link)
        self.credit = SendCredit(context.scheduler, CREDIT in context.features)
        """What the peer has promised to hold."""
        self.offers = OfferSender(context.scheduler, context.budget, counts)
        self.unsent: dict[int, HeldFrame] = {}
        """Blocks that are cached here and have not left yet, with the frame that carries each."""
