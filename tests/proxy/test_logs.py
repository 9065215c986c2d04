import json
import logging
import subprocess
import sys

import pytest

from sendonce.proxy import logs

UNRULY = "a\nb\r\x1b[2J\x9b\u2028\u202e\udc80 é"
log = logging.getLogger("sendonce.test")


@pytest.fixture(autouse=True)
def restore_logging():
    root, ours = logging.getLogger(), logging.getLogger("sendonce")
    handlers, levels = root.handlers[:], (root.level, ours.level)
    yield
    root.handlers[:] = handlers
    root.setLevel(levels[0])
    ours.setLevel(levels[1])


def configure(level, style):
    # pytest's own handler would put the lone surrogate in a report, which xdist cannot send.
    logging.getLogger().handlers.clear()
    logs.configure(level, style)


def written(capfd):
    logs.queue.flush(60)
    return capfd.readouterr().err


def test_text_spells_out_control_characters(capfd):
    configure("info", "text")
    log.info("peer %s", UNRULY)
    assert written(capfd).endswith(r"peer a\nb\r\x1b[2J\x9b\u2028\u202e\udc80 é" + "\n")


def test_json_is_one_line_even_with_an_exception(capfd):
    configure("info", "json")
    log.error("%s", UNRULY, exc_info=ValueError("x\ny"))
    (line,) = written(capfd).splitlines()
    entry = json.loads(line)
    assert (entry["level"], entry["message"]) == ("error", UNRULY)
    assert "ValueError" in entry["exception"]


def test_an_exception_cannot_pass_for_a_record(capfd):
    configure("info", "text")
    log.error("failed", exc_info=ValueError(UNRULY))
    _, *trace = written(capfd).splitlines()
    assert trace and all(line.startswith("    | ") and line.isprintable() for line in trace)


def test_configuring_again_replaces_the_handler_and_libraries_stay_quiet(capfd):
    configure("error", "json")
    configure("debug", "text")
    log.debug("x" * 100_000)
    logging.getLogger("some.library").info("a header with a secret")
    (line,) = written(capfd).splitlines()
    assert "DEBUG" in line and len(line) < logs.MAX_MESSAGE + 100


def test_early_records_come_out_in_the_chosen_format(capfd):
    with logs.held():
        log.warning("early")
        configure("info", "json")
    logs.last_words("late")
    lines = written(capfd).splitlines()
    assert [json.loads(line)["message"] for line in lines] == ["early", "late"]


def test_a_throttle_says_each_line_once_a_period_and_owns_up_to_the_rest(caplog, monkeypatch):
    throttle, hosts = logs.Throttle(log, period=60), range(logs.Throttle.LINES + 5)
    for host in [0, *hosts]:
        throttle.warning("host %d failed", host)
    assert len(caplog.records) == logs.Throttle.LINES

    later = logs.time.monotonic() + 60
    monkeypatch.setattr(logs.time, "monotonic", lambda: later)
    throttle.warning("host %d failed", 0)
    assert caplog.messages[-1] == "host 0 failed (5 earlier failures not shown)"


def test_the_first_traceback_is_shown_although_no_file_can_be_opened():
    script = """
import logging, resource
from sendonce.proxy import logs
logs.configure("info", "text")
logging.getLogger("sendonce").info("started")
resource.setrlimit(resource.RLIMIT_NOFILE, (0, 0))
try:
    open("/dev/null")
except OSError:
    logging.getLogger("sendonce").exception("a job failed")
"""
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "a job failed" in said
    assert "Too many open files" in said
