"""Made wire-1-signatures.json, which is never made again."""

import json
import random
import sys
from base64 import b64encode

from sendonce.protocol.wire.messages import Offer, Signatures, Stock, pack

from .harness import Pair

OLD = random.Random(0).randbytes(150_000)
NEW = OLD[:90_000] + b"an edit" + OLD[90_000:]
SIGNATURE_MESSAGES = [
    Stock(True, 1 << 40),
    Offer(7, bytes(range(16)), b"\0\1", b"anchor!\0", 2, True),
    Signatures(7, b"\1", bytes(range(16)), [513], b"0123456789"),
]


def one_sided(old, **options):
    """A pair whose near site has forgotten `old`, and has heard that the far one has not."""
    pair = Pair(**options)
    pair.transfer(old)
    pair.near.evict_all()
    pair.far.claim_older_blocks()
    pair.settle()
    return pair


def record():
    """Each site's packets, in order."""
    pair, packets = one_sided(OLD), []
    pair.open(NEW)
    for name, site in [("near", pair.near), ("far", pair.far)] * 3:
        site.flush()
        packets += [(name, b64encode(it).decode()) for it in site.peer.inbox]
        site.peer.deliver()
    pair.finish()
    return packets


if __name__ == "__main__":
    messages = [pack([message]).hex() for message in SIGNATURE_MESSAGES]
    json.dump({"messages": messages, "exchange": record()}, sys.stdout, indent=1)
