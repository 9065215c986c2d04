"""Made wire-1-unpack.json, and with `tracks` wire-1-tracks.json. Neither is ever made again.

It needs all the compressors.
"""

import json
import sys
import zlib
from base64 import b64encode
from unittest.mock import patch

from sendonce.protocol.codec import kernel
from sendonce.protocol.codec.deflate import unpacker
from sendonce.protocol.codec.deflate.contents import Run
from sendonce.protocol.codec.deflate.models import KNOWN, choose_model
from sendonce.protocol.wire.hello import FEATURES
from sendonce.protocol.wire.limits import MIB
from sendonce.protocol.wire.unpacking import START
from tests.compressors import COMPRESSORS
from tests.packed import chunked, deflated, in_http2_frames, prose, revised, zipped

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


def record_streams(sent, features, forgotten_before=None, first_read=MIB):
    pair = Pair(unpack="always", features=features)
    for number, data in enumerate(sent):
        if number == forgotten_before:
            pair.far.evict_all()
        pair.open(data).ends[0].write(first_read)
        packets = []
        while pair.near.flush():
            packets += pair.far.inbox
            pair.far.deliver()
            pair.far.flush()
            pair.near.deliver()
        pair.finish()
        yield list(map(text, packets))


def record_unpack():
    """A layout alone; then rebuilt frames with holes, and with gaps."""
    new = revised(PLAIN)
    sent = [deflated(PLAIN), chunked(deflated(new), 3000), zipped(new)]
    streams = list(record_streams(sent, FEATURES_1_1_0))
    return {"models": dict(record_models()), "sent": list(map(text, sent)), "streams": streams}


def record_tracks():
    """Two bodies that run on past a frame: learnt, rebuilt, and then repaired."""
    versions = [[prose(55_000, seed) for seed in (1, 2)]]
    while len(versions) < 3:
        versions.append(list(map(revised, versions[-1])))
    sent = [in_http2_frames(*(deflated(it, 1) for it in plain), size=4000) for plain in versions]
    with patch.object(unpacker, "LEAST_WITH_ENDS", 0):
        streams = list(record_streams(sent, FEATURES, forgotten_before=2, first_read=33_000))
    return {"sent": list(map(text, sent)), "streams": streams}


if __name__ == "__main__":
    json.dump(record_tracks() if sys.argv[1:] else record_unpack(), sys.stdout, indent=1)
