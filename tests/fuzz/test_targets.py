"""Keeps the fuzzers' targets working between runs. It needs neither clang nor atheris."""

import pytest

from sendonce.protocol.codec import kernel
from sendonce.protocol.receive.queue import ReceiveQueue

from . import seeds, targets


@pytest.mark.parametrize("target", ["messages", "decoder"])
def test_the_seeds_get_as_far_as_delivering_bytes(target, monkeypatch):
    delivered, consumed = [], ReceiveQueue.consumed

    def count(receiver, size):
        delivered.append(size)
        consumed(receiver, size)

    monkeypatch.setattr(ReceiveQueue, "consumed", count)
    for seed in seeds.SEEDS[target]():
        getattr(targets, target)(seed)
    assert len(delivered) >= 8 and sum(delivered) > 2000


@pytest.mark.parametrize(
    ("target", "function"),
    [
        ("frames", "rebuild"),
        ("deflate", "redeflate"),
        ("unpacking", "inflate"),
        ("framing", "inflate"),
        ("signatures", "find_signed"),
    ],
)
def test_the_seeds_reach_the_kernel(target, function, monkeypatch):
    calls, real = [], getattr(kernel, function)
    monkeypatch.setattr(kernel, function, lambda *it: calls.append(real(*it)) or calls[-1])
    for seed in seeds.SEEDS[target]():
        getattr(targets, target)(seed)
    assert len(calls) > 10
