"""Signing and the search for signed pieces, in C and in Python."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sendonce.protocol.codec.kernel import _native
from sendonce.protocol.wire.limits import MAX_BLOCK, MAX_SEGMENTS, MAX_SIGNED, PIECE
from tests import reference_kernel

from .test_kernel import both, seeds, varied


def signed(kernel, *blocks):
    return [(len(block), kernel.sign(block)) for block in blocks]


@settings(max_examples=60)
@given(seeds, st.lists(st.sampled_from([0, PIECE - 1, PIECE, PIECE + 1, 3000]), max_size=4))
def test_the_kernel_does_what_the_reference_does_and_its_copies_are_true(seed, sizes):
    chance = random.Random(seed)
    blocks = [varied(chance, size) for size in sizes]
    parts = [it[chance.choice([0, 7]) : chance.choice([None, 2000])] for it in blocks * 2]
    chance.shuffle(parts)
    targets = [chance.randbytes(chance.choice([0, 9])).join(parts), b"", *blocks[:1]]
    assert signed(_native, *blocks) == signed(reference_kernel, *blocks)
    found = _native.find_signed(targets, signed(_native, *blocks))
    assert found == reference_kernel.find_signed(targets, signed(reference_kernel, *blocks))
    for target, copies in zip(targets, found, strict=True):
        for at, size, block, start in copies:
            assert target[at : at + size] == blocks[block][start : start + size]


@both
def test_an_edit_costs_one_piece_and_the_end_of_a_block_is_found(kernel):
    old = random.Random(0).randbytes(10 * PIECE + 77)
    new = b"moved" + old[: 3 * PIECE + 9] + b"an edit" + old[3 * PIECE + 9 :]
    assert kernel.find_signed([new], signed(kernel, old)) == [
        [(5, 3 * PIECE, 0, 0), (4 * PIECE + 12, 6 * PIECE + 77, 0, 4 * PIECE)]
    ]


@both
def test_false_alarms_end_a_search(kernel):
    wrong = bytearray(kernel.sign(b"a" * PIECE))
    wrong[-1] ^= 1
    old = random.Random(0).randbytes(PIECE)
    blocks = [(PIECE, bytes(wrong)), *signed(kernel, old)]
    few, many = (b"a" * (PIECE + count) + old for count in (10, 200))
    assert kernel.find_signed([few, many], blocks) == [[(PIECE + 10, PIECE, 1, 0)], []]


@both
@pytest.mark.parametrize(
    ("targets", "blocks"),
    [
        ([b""] * (MAX_SEGMENTS + 1), []),
        ([], [(0, b"")] * (MAX_SIGNED + 1)),
        ([bytes(MAX_BLOCK + 1)], []),
        ([], [(PIECE, bytes(4))]),
        ([], [(-1, b"")]),
        ([], [(MAX_BLOCK + PIECE, bytes(5 * (MAX_BLOCK // PIECE + 1)))]),
    ],
    ids=range(6),
)
def test_what_does_not_fit_is_refused(kernel, targets, blocks):
    with pytest.raises(ValueError, match=r"too many|larger|do not fit"):
        kernel.find_signed(targets, blocks)
