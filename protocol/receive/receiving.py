"""What the receiving halves of one session's streams share."""

from ..codec.block import PeerBlocks
from ..context import Context
from ..counts import SignatureCounts
from ..offers.signer import Signer
from ..wire.hello import CREDIT
from .credit import GrantedCredit


class Receiving:
    def __init__(self, context: Context, searched: PeerBlocks, counts: SignatureCounts) -> None:
        self.context = context
        promises = CREDIT in context.features
        self.granted = GrantedCredit(context.budget.receiving, context.scheduler, promises)
        """What this site has promised to hold."""
        self.signer = Signer(context, searched, counts)
