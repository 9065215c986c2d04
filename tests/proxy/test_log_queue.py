import fcntl
import logging
import os

import pytest

from sendonce.proxy import log_queue, logs
from sendonce.proxy.log_queue import LogQueue
from tests.rig import wait_until


@pytest.fixture
def pipe(monkeypatch):
    monkeypatch.setattr(log_queue, "MAX_QUEUED", 10_000)
    reading, writing = os.pipe()
    fcntl.fcntl(writing, fcntl.F_SETPIPE_SZ, 4096)
    with os.fdopen(reading) as reader, os.fdopen(writing, "w"):
        yield reader, writing


@pytest.mark.parametrize("blocking", [True, False])
def test_lines_that_nobody_reads_are_kept_in_order_up_to_a_bound(pipe, blocking):
    reader, writing = pipe
    os.set_blocking(writing, blocking)
    queue = LogQueue(writing)
    kept = [line for at in range(1000) if queue.put(line := f"{at:099}")]
    queue.flush(0.01)
    assert 100 <= len(kept) <= 141
    assert queue.dropped == 1000 - len(kept)
    assert [reader.readline().strip() for _ in kept] == kept


def test_the_log_owns_up_to_what_it_dropped(pipe, monkeypatch):
    reader, writing = pipe
    monkeypatch.setattr(logs, "queue", queue := LogQueue(writing))
    handler = logs._Handler()
    for _ in range(200):
        handler.handle(logging.makeLogRecord({"msg": "x" * 999}))
    arrived = owned_up = 0
    while arrived < 200 - queue.dropped:
        line = reader.readline()
        arrived += line.startswith("x")
        owned_up += 0 if line.startswith("x") else int(line.split()[0])
    queue.flush(60)
    handler.handle(logging.makeLogRecord({"msg": "again"}))
    assert reader.readline().startswith(f"{queue.dropped - owned_up} log lines were dropped")
    assert reader.readline() == "again\n"


def test_a_line_is_out_before_its_caller_goes_on_if_the_reader_keeps_up(pipe, monkeypatch):
    monkeypatch.setattr(log_queue, "PATIENCE", 60)
    reader, writing = pipe
    os.set_blocking(reader.fileno(), False)
    LogQueue(writing).put("last words")
    assert os.read(reader.fileno(), 100) == b"last words\n"


def test_a_reader_that_has_left_costs_only_the_lines(pipe):
    reader, writing = pipe
    reader.close()
    queue = LogQueue(writing)
    queue.put("lost")
    assert wait_until(lambda: queue.dropped == 1)
