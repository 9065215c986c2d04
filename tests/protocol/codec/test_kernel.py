"""The C kernel and the reference give the same answers, and the answers are right."""

import hashlib
import json
import random
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sendonce.protocol.codec.kernel import _native
from sendonce.protocol.wire.limits import MAX_BLOCK, MAX_SOURCES, MIN_BLOCK
from tests import reference_kernel

both = pytest.mark.parametrize("kernel", [_native, reference_kernel], ids=["c", "python"])
seeds = st.integers(0, 1 << 32)


def varied(rng, size):
    """Noise, text, runs and short patterns, in stretches."""
    data = bytearray()
    while len(data) < size:
        length = rng.randint(1, max(size // 2, 1))
        match rng.randrange(4):
            case 0:
                data += bytes(rng.choices(b"0123456789,\n", k=length))
            case 1:
                data += (rng.randbytes(rng.choice([1, 2, 7, 300])) * length)[:length]
            case _:
                data += rng.randbytes(length)
    return bytes(data[:size])


def sparse(rng, size):
    """A table of noughts and ones, in which every short stretch occurs again and again."""
    cells = rng.choices([b"0,", b"1,"], (rng.choice([3, 9, 50]), 1), k=size // 2)
    return b"".join(cells)


def edited(rng, data):
    data = bytearray(data)
    for _ in range(rng.randrange(12)):
        at, size = rng.randint(0, len(data)), rng.choice([1, 5, 40, 900])
        moved = data[(start := rng.randint(0, len(data))) : start + size]
        data[at : at + rng.choice([0, size, 17])] = rng.choice([rng.randbytes(size), moved, b""])
    return bytes(data)


def outcome(function, *arguments):
    try:
        return function(*arguments)
    except ValueError:
        return ValueError


@settings(max_examples=40)
@given(seeds, st.sampled_from([0, 63, 64, 200, 5000, 70_000, MAX_BLOCK, MAX_BLOCK + 70]))
def test_every_scan_agrees(seed, size):
    rng = random.Random(seed)
    data = varied(rng, size)
    start = rng.choice([0, rng.randint(0, size + 10)])
    cut, anchors = reference_kernel.scan(data, start)
    assert _native.scan(data, start, True) == _native.scan(data, start, False) == (cut, anchors)
    assert cut == 0 or MIN_BLOCK <= cut <= min(MAX_BLOCK, size)


@both
def test_cut_points_and_anchors_are_frozen(kernel):
    data, cuts, anchors = hashlib.shake_128(b"sendonce").digest(250_000), [], b""
    while (found := kernel.scan(data[sum(cuts) :], 0))[0]:
        cuts.append(found[0])
        anchors += found[1]
    assert cuts == [46355, 30171, 21202, 30610, 80372, 22375]
    assert struct.unpack_from("<2Q", anchors) == (0x106139102C3B0, 0x1FB99543BD186991)
    assert (len(anchors) // 8, hashlib.sha256(anchors).hexdigest()[:16]) == (
        119,
        "3a8533710be448db",
    )


def test_a_run_of_one_byte_is_cut_only_at_the_limit():
    for byte in range(256):
        assert _native.scan(bytes([byte]) * (MAX_BLOCK + 1), 0) == (MAX_BLOCK, b"")


@given(seeds, st.sampled_from([varied, sparse]))
def test_matchers_agree_and_their_deltas_patch_back(seed, make):
    rng = random.Random(seed)
    sources = tuple(make(rng, rng.choice([0, 9, 700, 6000])) for _ in range(rng.randrange(5)))
    target = edited(rng, b"".join(rng.sample(sources, len(sources)) if seed % 2 else sources))
    offset = rng.choice([0, 0, rng.randrange(20_000)])
    ops, literals, used, *_ = result = _native.match(target, sources, offset)
    assert result == reference_kernel.match(target, sources, offset)
    for kernel in (_native, reference_kernel):
        assert kernel.measure(ops) == (len(target), len(literals))
        assert kernel.patch(ops, literals, tuple(sources[number] for number in used)) == target


@given(seeds)
def test_a_delta_of_a_delta_becomes_one_against_the_base(seed):
    rng = random.Random(seed)
    source = edited(rng, base := varied(rng, 9000))
    target = edited(rng, source)
    ops, literals, *_ = _native.match(target, (source,), 0)
    source_ops, source_literals, *_ = _native.match(source, (base,), 0)
    rebased = _native.rebase(target, ops, source_ops)
    assert rebased == reference_kernel.rebase(target, ops, source_ops)
    assert _native.patch(*rebased, (base,)) == target
    if not source_literals:
        assert len(rebased[1]) <= len(literals) + 8 * (len(ops) + len(source_ops))


@settings(max_examples=300)
@given(*[st.lists(st.integers(0, 40) | st.integers(0, 255), max_size=12).map(bytes)] * 2)
def test_any_ops_are_rebased_alike(ops, source_ops):
    arguments = bytes(range(100)), ops, source_ops
    assert _native.rebase(*arguments) == reference_kernel.rebase(*arguments)


@both
def test_an_insertion_costs_only_its_own_bytes(kernel):
    rng = random.Random(1)
    first, second, unrelated = (rng.randbytes(9000) for _ in range(3))
    target = first[:5000] + b"<inserted>" + first[5000:] + second
    ops, literals, used, source, offset = kernel.match(target, (unrelated, first, second), 0)
    assert (literals, used, source, offset) == (b"<inserted>", b"\1\2", 2, 9000)
    assert len(ops) <= 9


@both
@pytest.mark.parametrize("seed", range(6))
def test_a_shift_in_a_sparse_table_is_found_again(kernel, seed):
    table = sparse(random.Random(seed), 40_000)
    ops, literals, *_ = kernel.match(table[:9000] + table[9500:], (table,), 0)
    assert len(ops) + len(literals) < 40


@pytest.mark.parametrize("seed", range(6))
def test_unrelated_sparse_tables_are_left_to_the_compressor(seed):
    rng = random.Random(seed)
    target, *sources = (sparse(rng, MAX_BLOCK) for _ in range(8))
    assert len(_native.match(target, tuple(sources), 0)[1]) > 0.9 * len(target)


def json_record(rng):
    fields = {f"the_name_of_field_{it}": "its usual value" for it in "abcdefghijkl"}
    return json.dumps({"id": rng.randbytes(16).hex(), **fields}, indent=2).encode()


def padded_record(rng):
    return bytes(rng.choices(b"0123456789", k=200)) + bytes(1500)


def numeric_record(rng):
    return b",".join(b"%d" % rng.randrange(1000) for _ in range(80)) + b"\n"


@pytest.mark.parametrize("make", [json_record, padded_record, numeric_record])
def test_short_records_are_found_again_in_another_order(make):
    rng = random.Random(0)
    records = [make(rng) for _ in range(70)]
    target = b"".join(it + b"!" for it in rng.sample(records, len(records)))
    assert len(_native.match(target, (b"".join(records),), 0)[1]) < 70 * 30


@settings(max_examples=500)
@given(
    st.lists(st.integers(0, 12) | st.integers(0, 255), max_size=9).map(bytes),
    st.binary(max_size=12),
    st.lists(st.binary(max_size=12), max_size=3).map(tuple),
)
def test_any_ops_are_judged_alike(ops, literals, sources):
    measured = outcome(reference_kernel.measure, ops)
    assert outcome(_native.measure, ops) == measured
    for given_literals in (literals, bytes(0 if measured is ValueError else measured[1])):
        arguments = (ops, given_literals, sources)
        assert outcome(_native.patch, *arguments) == outcome(reference_kernel.patch, *arguments)


@settings(max_examples=300)
@given(seeds)
def test_any_records_are_parsed_alike(seed):
    rng = random.Random(seed)
    body = rng.choice([b"", b"dlta"]) + rng.randbytes(rng.choice([0, 15, 16, 300]))
    size, count = rng.choice([len(body), 400, MAX_BLOCK + 1]), rng.randrange(3)
    whole = struct.pack("<QIIH", 1, size, len(body), count) + rng.randbytes(8 * count) + body
    flipped = bytearray(whole)
    flipped[rng.randrange(18)] ^= 1 << rng.randrange(8)
    records = [whole, flipped, memoryview(whole)[: rng.randrange(len(whole))]]
    assert _native.parse_records(records) == reference_kernel.parse_records(records)


@both
@pytest.mark.parametrize(
    ("ops", "literals"),
    [
        (b"\0\5\0", b""),
        (b"\0\1\1", b""),
        (b"\0\1\x08", b""),
        (b"\2\0\0", b"x"),
        (b"\1\0\0", b"xy"),
        (b"\0\0\0", b""),
        (b"\0\1", b""),
        (b"\0\x80\x80\x80\x80\1\0", b""),
    ],
)
def test_ops_that_leave_their_bounds_are_refused(kernel, ops, literals):
    with pytest.raises(ValueError, match="delta"):
        kernel.patch(ops, literals, (b"abcd",))


@both
def test_oversized_arguments_are_refused(kernel):
    for arguments in (
        (bytes(MAX_BLOCK + 1), (), 0),
        (b"", (bytes(MAX_BLOCK + 1),), 0),
        (b"", (b"",) * (MAX_SOURCES + 1), 0),
        (b"", (), -1),
    ):
        assert outcome(kernel.match, *arguments) is ValueError
