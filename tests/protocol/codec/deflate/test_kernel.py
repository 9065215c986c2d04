"""The inflater and the rebuilder, in C and in Python, against real compressors."""

import json
import random
import zlib
from base64 import b64decode
from itertools import pairwise
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sendonce.protocol.codec import kernel as chosen
from sendonce.protocol.codec.deflate.contents import Run, slid
from sendonce.protocol.codec.deflate.models import KNOWN, TOKENS, ModelChooser, choose_model
from sendonce.protocol.codec.kernel import _native
from sendonce.protocol.wire.limits import MAX_PLAIN
from sendonce.protocol.wire.unpacking import START
from tests import reference_kernel
from tests.packed import deflated, prose
from tests.protocol.codec.test_kernel import both, outcome, seeds, sparse, varied

RECORDED = json.loads((Path(__file__).parents[2] / "wire-1-unpack.json").read_text())
STRATEGIES = [0, zlib.Z_FILTERED, zlib.Z_HUFFMAN_ONLY, zlib.Z_RLE, zlib.Z_FIXED]
FLUSHES = [zlib.Z_SYNC_FLUSH, zlib.Z_FULL_FLUSH, zlib.Z_PARTIAL_FLUSH, zlib.Z_BLOCK]
models = st.sampled_from([TOKENS, *KNOWN])


def sample(seed, size):
    """Plain bytes, and raw deflate data of any level, strategy and flush points."""
    chance = random.Random(seed)
    plain = chance.choice([varied(chance, size), prose(size, seed)])
    flushes = [(chance.randint(0, size), chance.choice(FLUSHES)) for _ in range(seed % 4)]
    level, strategy, memory = chance.randint(0, 9), chance.choice(STRATEGIES), chance.choice([1, 8])
    return plain, deflated(plain, level, -15, strategy, flushes, memory)


def round_trip(kernel, model, data, cuts):
    """The plain bytes, and all that the kernel said."""
    member, plains, said = START, [], []
    for start, end in pairwise(sorted({0, *cuts, len(data)})):
        status, place, plain, used = kernel.inflate(*member, data[start:end], MAX_PLAIN)
        assert (status, used) == (chosen.NEEDS_MORE if place else chosen.ENDED, end - start)
        said.append(told := kernel.describe(model, *member, data[start:end], plain))
        if told is not None:
            said.append(again := kernel.redeflate(model, *member, plain + b"x", told + b"x", used))
            assert (again[0], *again[2:]) == (data[start:end], len(plain), len(told))
            assert (again[1] is None) == (place is None)
            place = again[1]
        else:
            assert len(plain) > 2 * used, "only data that shrinks well has too many tokens"
        member = (place, slid(member[1], plain))
        plains.append(plain)
    assert place is None
    return b"".join(plains), said


@settings(max_examples=150)
@given(seeds, st.sampled_from([0, 1, 300, 9000, 150_000]), models, st.lists(st.floats(0, 1)))
def test_any_data_comes_out_the_same_under_any_model(seed, size, model, cuts):
    plain, data = sample(seed, size)
    assert round_trip(_native, model, data, [int(it * len(data)) for it in cuts])[0] == plain


@pytest.mark.parametrize("seed", range(12))
def test_every_way_of_splitting(seed):
    plain, data = sample(seed, 600)
    for cuts in (range(len(data)), *([at] for at in range(len(data)))):
        assert round_trip(_native, KNOWN[0], data, cuts)[0] == plain


@settings(max_examples=60)
@given(seeds, st.sampled_from([0, 40, 1500]), models)
def test_the_kernel_does_what_the_reference_does(seed, size, model):
    data = sample(seed, size)[1]
    cuts = [seed % len(data), seed // 7 % len(data)]
    assert round_trip(_native, model, data, cuts) == round_trip(reference_kernel, model, data, cuts)


@settings(max_examples=300)
@given(seeds, models, st.sampled_from([0, 90, 5000]))
def test_damage_is_judged_alike(seed, model, most):
    chance, (plain, data) = random.Random(seed), sample(seed, 250)
    told = _native.describe(model, *START, data, plain) or b"\0"

    def damaged(whole):
        at = chance.randrange(len(whole))
        return whole[:at] + chance.randbytes(1) + whole[at + 1 : chance.choice([at + 9, None])]

    for function, *arguments in (
        ("inflate", *START, damaged(data), most),
        ("describe", model, *START, damaged(data), plain),
        ("redeflate", model, *START, plain, damaged(told), len(data)),
        ("find_signature", chance.randbytes(200) + b"x\x9c" * (seed % 2), seed % 300),
    ):
        ours, theirs = (
            outcome(getattr(it, function), *arguments) for it in (_native, reference_kernel)
        )
        assert ours == theirs, function


@pytest.mark.parametrize("level", range(1, 10))
def test_each_level_of_zlib_is_recognised_and_costs_a_few_bytes(level):
    data = memoryview(deflated(plain := prose(300_000), level, -15))
    model = choose_model(Run(START, data, plain), None)
    assert len(_native.describe(model, *START, data, plain)) < len(data) / 500


@pytest.mark.parametrize("level", [6, 9])
def test_a_short_sample_is_enough_to_recognise_data_that_shrinks_well(level):
    data = memoryview(deflated(plain := sparse(random.Random(0), 400_000), level, -15))
    chooser, run = ModelChooser(), Run(START, data, plain)
    chooser.look(run, KNOWN[0])
    assert chooser.try_out(run) < len(data) / 4
    assert len(_native.describe(chooser.model, *START, data, plain)) < len(data) / 100


@both
@pytest.mark.parametrize("name", RECORDED["models"])
def test_the_models_are_frozen(kernel, name):
    case = RECORDED["models"][name]
    model, data, told = (
        tuple(case["model"]),
        b64decode(case["data"]),
        b64decode(case["description"]),
    )
    plain = zlib.decompress(data, -15)
    assert kernel.redeflate(model, *START, plain, told, len(data))[0] == data
    if kernel is _native:
        assert kernel.describe(model, *START, data, plain) == told
