"""Keeps the fuzzers' targets working between runs. It needs neither clang nor atheris."""

import pytest

from sendonce.protocol.stream.receive_queue import ReceiveQueue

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
