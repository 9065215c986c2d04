"""What an intercepted client sends: its secrets cross as they are, and its uploads still save."""

import random

import pytest

from sendonce.protocol.codec import kernel
from sendonce.protocol.framing.requests import MAX_OPEN_BODIES, PRIVATE_START
from sendonce.protocol.send import privacy
from sendonce.protocol.send.privacy import PrivateParts
from sendonce.protocol.wire.limits import KIB, MIB
from tests.packed import deflated, prose, revised
from tests.protocol.harness import Pair
from tests.protocol.record_signatures import one_sided
from tests.rig import noise

SECRET = b"session=4f1c9a7be02d58c3a6e1"
PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"


def head(*fields, path=b"/"):
    return b"\r\n".join([b"PUT " + path + b" HTTP/1.1", b"Cookie: " + SECRET, *fields, b"", b""])


def sized(body):
    return head(b"content-LENGTH: %d" % len(body)) + body


def chunked(body, size=30_000):
    chunks = [body[at : at + size] for at in range(0, len(body), size)]
    framed = b"".join(b"%x\r\n%s\r\n" % (len(it), it) for it in chunks)
    return head(b"Transfer-Encoding: chunked") + framed + b"0\r\nSum: " + SECRET + b"\r\n\r\n"


def frame(kind, stream, payload, flags=0):
    return len(payload).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + payload


def over_http2(body, stream=1):
    """With a second request, and housekeeping, in the middle of the upload."""
    starts = range(0, len(body), 16 * KIB)
    frames = [frame(0, stream, body[at : at + 16 * KIB], at == starts[-1]) for at in starts]
    frames.insert(len(frames) // 2, frame(1, stream + 2, SECRET) + frame(9, stream + 2, SECRET))
    frames.insert(len(frames) // 3, frame(8, 0, bytes(4)))
    return frame(1, stream, SECRET) + b"".join(frames)


def with_secret(size, seed):
    return noise(PRIVATE_START - len(SECRET), seed) + SECRET + noise(size, f"{seed} rest")


CONVERSATIONS = {
    "sized": lambda *bodies: b"".join(map(sized, bodies)),
    "chunked": lambda *bodies: b"\r\n".join(map(chunked, bodies)),
    "http2": lambda *bodies: (
        PREFACE + b"".join(map(over_http2, bodies, range(1, 99, 4), strict=False))
    ),
}
each_kind = pytest.mark.parametrize("kind", CONVERSATIONS)


def shared_of(reads, parts=None, replied=0):
    """The stream, with zeros in place of what is private."""
    parts, shared = parts or PrivateParts(), bytearray()
    for read in reads:
        private = parts.find(memoryview(read), replied)
        shared += read[: private.start] + bytes(len(private)) + read[private.stop :]
    return shared


def is_hidden(data, shared):
    places = [at for at in range(len(data)) if data.startswith(SECRET, at)]
    return places and not any(any(shared[at : at + len(SECRET)]) for at in places)


def in_reads(data, chance, sizes):
    at = 0
    while at < len(data):
        yield data[at : (at := at + chance.choice(sizes))]


def cost(pair, data):
    before, conversation = pair.near.sent, pair.open(data)
    conversation.ends[0].send_pipeline.private_parts = PrivateParts()
    pair.finish()
    return pair.near.sent - before


@each_kind
@pytest.mark.parametrize("sizes", [(1, 2, 7), (1, 300, 1500), (5, 2000, 70_000), (MIB,)])
def test_no_secret_is_shared_however_the_reads_fall(kind, sizes):
    data = CONVERSATIONS[kind](with_secret(70_000, 1), SECRET, with_secret(20_000, 2))
    shared = shared_of(in_reads(data, random.Random(kind), sizes))
    assert is_hidden(data, shared)
    if max(sizes) < 2000:
        assert len(shared) - shared.count(0) > 80_000


def test_a_long_head_is_private_to_its_end():
    data = head(b"Pad: " + b"x" * MIB, b"Token: " + SECRET, path=b"/" + b"y" * 100_000) * 2
    assert not any(shared_of(in_reads(data, random.Random(0), [5000])))


def test_only_a_large_body_is_shared_for_starting_as_an_archive():
    small, large = (b"\x1f\x8b\x08" + b"z" * size for size in (4 * KIB, 100 * KIB))
    assert not any(shared_of([sized(small)]))
    assert shared_of([sized(large)]).endswith(large)


def test_in_another_protocol_what_follows_each_reply_is_private():
    parts, message = PrivateParts(), b"\x01" * (100 * KIB)
    shared = [shared_of([message], parts, replied).count(1) for replied in (0, 0, 5)]
    assert len(message) - shared[0] in range(PRIVATE_START, PRIVATE_START + 10)
    assert shared[1:] == [len(message), len(message) - PRIVATE_START]


def test_what_follows_http_without_being_http_starts_as_private():
    data = sized(noise(100 * KIB)) + b"\x81\x7e" + SECRET + b"\x01" * (100 * KIB)
    shared = shared_of([data[: 50 * KIB], data[50 * KIB :]])
    assert is_hidden(data, shared) and shared.endswith(b"\x01" * (90 * KIB))


def test_more_uploads_than_are_counted_are_private_again():
    parts = PrivateParts()
    pieces = [frame(0, 1 + 2 * it, b"\xff" * 16 * KIB) for it in range(MAX_OPEN_BODIES + 1)]
    shared_of([PREFACE, *pieces], parts)
    assert shared_of(pieces[-1:], parts).count(0xFF) == 16 * KIB
    assert shared_of(pieces[:1], parts).count(0xFF) == 16 * KIB - PRIVATE_START


def test_a_flood_of_tiny_parts_is_not_followed_and_leaves_the_rest_private():
    flood = PREFACE + frame(8, 0, b"") * (privacy.MAX_PARTS + 1)
    assert not any(shared_of([flood, frame(0, 1, b"\xff" * MIB)])[len(flood) :])


@pytest.mark.parametrize("kind", [*CONVERSATIONS, "other"])
def test_a_right_guess_costs_what_a_wrong_one_does(kind):
    """Whether the guess lies beside the secret, or the secret has crossed in another stream."""
    make = CONVERSATIONS.get(kind, lambda body: b"\x00" + body)

    def guess(word):
        pair, padding = Pair(), prose(3000)
        cost(pair, make(padding + SECRET + padding + SECRET))
        return cost(pair, make(padding + SECRET + padding + word))

    assert guess(SECRET) == guess(noise(len(SECRET))) > 6000


@each_kind
def test_uploads_save_and_no_secret_is_cached(kind):
    pair, old = Pair(), with_secret(2 * MIB, kind)
    new = old[:MIB] + b"a change" + old[MIB + 8 :]
    first, again, changed = (cost(pair, CONVERSATIONS[kind](it)) for it in (old, old, new))
    assert first > 2 * MIB and max(again, changed) < 2 * MIB / 40
    for site in pair.sites:
        blocks = [kernel.get_block(site.blocks.space(), it)[0] for it in site.block_names()]
        assert len(blocks) > 20 and not any(SECRET in it for it in blocks)


def test_a_changed_archive_is_unpacked_between_private_bytes():
    pair, old = Pair(unpack="always"), prose(2 * MIB)
    first, second = (cost(pair, sized(deflated(it)) + head()) for it in (old, revised(old)))
    assert second < first / 10 and not pair.far.faults.repairs


@each_kind
def test_divided_reads_stay_within_credit_and_memory(kind):
    """The harness checks both at each packet, and every byte."""
    pair, chance = Pair(budgets=(2 * MIB, 2 * MIB)), random.Random(kind)
    for _ in range(12):
        bodies = [noise(chance.randrange(1, 90_000), chance.random()) for _ in range(8)]
        pair.open(CONVERSATIONS[kind](*bodies)).ends[0].send_pipeline.private_parts = PrivateParts()
    pair.finish()
    assert not pair.far.faults.repairs


def test_private_parts_are_never_offered_and_the_rest_of_an_upload_is():
    pair, heads = (
        one_sided(old := noise(2 * MIB)),
        head(b"X: " + noise(4000, 1).hex().encode()) * 99,
    )
    cost(pair, heads)
    assert not pair.near.signatures.sent
    assert cost(pair, sized(revised(old))) < len(old) / 20
