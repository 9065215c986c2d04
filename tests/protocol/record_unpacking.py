"""Made wire-1-unpack.json, which is never made again. It needs all the compressors."""

import json
import sys
import zlib
from base64 import b64encode

from sendonce.protocol.codec import kernel
from sendonce.protocol.codec.deflate.contents import Run
from sendonce.protocol.codec.deflate.models import KNOWN, choose_model
from sendonce.protocol.wire.unpacking import START
from tests.compressors import COMPRESSORS
from tests.packed import chunked, deflated, prose, revised, zipped

from .harness import FEATURES_1_1_0, Pair

PLAIN = prose(40_000)


def text(data):
    return b64encode(data).decode()


def record_models():
    cases = {name: (COMPRESSORS[name](PLAIN), None) for name in ("go", "node", "pgzip")}
    cases |= {f"zlib {level}": (deflated(PLAIN, level), None) for level in (1, 6)}
    cases["unknown"] = deflated(PLAIN[:9000], strategy=zlib.Z_RLE), None
    # So short a sample does not single these models out.
    by_family = {model[0]: model for model in KNOWN}
    cases["libdeflate"] = COMPRESSORS["libdeflate"](PLAIN), by_family[kernel.LIBDEFLATE]
    flushed = deflated(PLAIN[:24_000], flushes=[(20_000, zlib.Z_SYNC_FLUSH)])
    cases["pgzip, often wrong"] = flushed, by_family[kernel.KLAUSPOST]
    for name, (whole, given) in cases.items():
        plain = zlib.decompress(data := whole[10:-8], -15)
        model = given or choose_model(Run(START, memoryview(data), plain), None)
        told = kernel.describe(model, *START, data, plain)
        yield name, {"model": model, "data": text(data), "description": text(told)}


def record_streams(sent):
    """A layout alone; then rebuilt frames with holes, and with gaps."""
    pair = Pair(unpack="always", features=FEATURES_1_1_0)
    for data in sent:
        pair.open(data)
        packets = []
        while pair.near.flush():
            packets += pair.far.inbox
            pair.far.deliver()
            pair.far.flush()
            pair.near.deliver()
        pair.finish()
        yield list(map(text, packets))


if __name__ == "__main__":
    new = revised(PLAIN)
    sent = [deflated(PLAIN), chunked(deflated(new), 3000), zipped(new)]
    recording = {"models": dict(record_models()), "sent": list(map(text, sent))}
    json.dump(recording | {"streams": list(record_streams(sent))}, sys.stdout, indent=1)
