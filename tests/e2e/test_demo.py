"""`sendonce demo`, run as a user runs it."""

import os
import pty
import re
import signal
import socket
import subprocess
from contextlib import ExitStack, suppress

import pytest

from sendonce.proxy.demo.sites import HOST, reserve_port
from tests.packed import deflated, prose, revised
from tests.rig import Process, command, environment, noise, run, wait_until
from tests.tools import require

from .conversations import MIB, in_background

UNITS = {"byte": 1, "bytes": 1, "kB": 1e3, "MB": 1e6, "GB": 1e9}
SIZE = r"([\d.,]+) (bytes?|[kMG]B)"

# Root reads everything, so the refusal is staged.
DENY_SECRETS = """
import sys

def deny(event, arguments):
    if event == "open" and str(arguments[0]).endswith("secret"):
        raise PermissionError(13, "Permission denied")

sys.addaudithook(deny)
"""


def demo(*arguments, **options):
    result = run("demo", *arguments, **options)
    assert (result.returncode, result.stderr) == (0, "")
    assert "Every byte arrived intact" in result.stdout
    return result.stdout


def row(output, label):
    """The size, the bytes on the link, and the percentages saved by each means."""
    found = re.search(rf"^{re.escape(label)} +{SIZE} +{SIZE} +\S+(.*)$", output, re.MULTILINE)
    assert found, f"no row for {label}:\n{output}"
    size, link = (float(found[at].replace(",", "")) * UNITS[found[at + 1]] for at in (1, 3))
    shares = [0 if share == "-" else float(share[:-1]) for share in found[5].split()]
    means = dict(zip(("reference", "delta", "compression"), shares, strict=True))
    return {"size": size, "link": link, **means}


def processes():
    """The parent of each live process."""
    table = subprocess.check_output([require("ps"), "-A", "-o", "pid=,ppid=,stat="], text=True)
    rows = [line.split() for line in table.splitlines()]
    return {int(pid): int(parent) for pid, parent, state in rows if not state.startswith("Z")}


def test_with_no_arguments_it_shows_each_kind_of_saving_and_ignores_a_real_sites_settings(tmp_path):
    settings = {"SENDONCE_CONFIG": tmp_path / "absent.toml", "SENDONCE_BWLIMIT": "nonsense"}
    output = demo(env=settings | {"TMPDIR": tmp_path})
    first, edited, again = (
        row(output, label) for label in ("stdlib.tar", "an edited copy", "that copy again")
    )
    assert first["compression"] > 50
    assert edited["delta"] > 1
    assert edited["link"] < edited["size"] / 100
    assert again["reference"] > 50
    assert again["link"] < again["size"] / 200
    assert "outgrew" not in output and "--unpack" not in output
    assert not list(tmp_path.iterdir())


def test_files_and_folders_go_in_order(tmp_path):
    data = noise(3 * MIB)
    (tmp_path / "few").mkdir()
    (tmp_path / "few/monday").write_bytes(data)
    (tmp_path / "few/tuesday").write_bytes(b"a new start" + data)
    (tmp_path / "many/deep").mkdir(parents=True)
    for number in range(30):
        (tmp_path / f"many/deep/{number}").write_bytes(noise(50_000, number))

    output = demo("few", "many", cwd=tmp_path)
    monday, tuesday = row(output, "few/monday"), row(output, "few/tuesday")
    assert monday["size"] == pytest.approx(len(data), rel=0.02)
    assert monday["link"] == pytest.approx(len(data), rel=0.03)
    assert tuesday["link"] < len(data) / 100
    assert row(output, "many (tar of 30 files)")["size"] == pytest.approx(1.5e6, rel=0.05)
    assert row(output, "Total")["size"] == pytest.approx(2 * len(data) + 1.5e6, rel=0.05)


def test_odd_files_are_sent_or_skipped_and_never_stop_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # A socket's path must be short.
    (folder := tmp_path / "odd").mkdir()
    names = {"[bold]x": "[bold]x", "a\nb\x1b[2J": r"a\nb\x1b[2J", "caf\xe9": r"caf\xe9"}
    for name in (*names, "secret"):
        (folder / name).write_bytes(b"content")
    (folder / "empty").touch()
    (folder / "loop").symlink_to(folder)
    os.mkfifo(folder / "pipe")
    (tmp_path / "hollow").mkdir()
    with socket.socket(socket.AF_UNIX) as sock:
        sock.bind("socket")

    paths = ["odd", "hollow", "socket", "odd/pipe", os.devnull]
    output = demo(*paths, preamble=DENY_SECRETS, env={"PYTHONIOENCODING": "ascii"})
    for shown in names.values():
        assert row(output, f"odd/{shown}")["size"] == 7
    assert row(output, "odd/empty")["size"] == row(output, "odd/pipe")["size"] == 0
    assert "Skipped odd/secret: permission denied" in output
    for name in ("odd/loop", "odd/pipe", "hollow", "socket", os.devnull):
        assert f"Skipped {name}: " in output
    assert "\x1b" not in output


@pytest.fixture
def gzipped(tmp_path):
    (tmp_path / "old.gz").write_bytes(deflated(text := prose(5 * MIB)))
    (tmp_path / "new.gz").write_bytes(deflated(revised(text)))
    return tmp_path


def test_gzip_is_shown_with_always_and_then_measured_by_default(gzipped):
    first, second = demo("old.gz", "new.gz", cwd=gzipped).split("That was with --unpack always")
    assert "unpacking" in first and "by default, 100 Mbit/s" in second
    (line,) = (it for it in second.splitlines() if it.startswith("new.gz"))
    size, always, default = (float(n) * UNITS[unit] for n, unit in re.findall(SIZE, line))
    assert re.search(rf"^new\.gz .* {re.findall(SIZE, line)[1][0]} ", first, re.MULTILINE)
    # What the default saves depends on how busy the machine is.
    assert always < size / 25 and always / 2 < default < 1.05 * size


def test_a_pipe_is_not_read_a_second_time(gzipped):
    script = '"$@" demo old.gz <(cat new.gz)'
    bash = [require("bash"), "-c", script, "bash", *command()]
    output = subprocess.check_output(bash, cwd=gzipped, env=environment({}), text=True)
    assert "a pipe cannot be read twice" in output and "Mbit/s" not in output


def test_it_says_when_the_data_outgrew_the_cache(tmp_path):
    (tmp_path / "big").write_bytes(noise(8 * MIB))
    assert "outgrew the 2MiB cache" in demo("--cache-size", "2MiB", "big", "big", cwd=tmp_path)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["absent"], "absent does not exist"),
        (["."], "nothing to send"),
        (["--cache-size", "lots"], "--cache-size: 'lots' is not a size"),
        (["--cache-size", "512"], "too small"),
    ],
)
def test_a_mistake_gives_one_line(tmp_path, arguments, words):
    result = run("demo", *arguments, cwd=tmp_path)
    [line] = result.stderr.splitlines()
    assert words in line
    assert result.returncode == 2


def test_its_ports_are_held_until_the_sites_listen_on_them():
    with ExitStack() as stack, socket.socket() as other:
        address = (HOST, reserve_port(stack))
        with pytest.raises(OSError, match="in use"):
            other.bind(address)
        socket.create_server(address).close()


def test_a_terminal_shows_a_progress_bar(tmp_path):
    (tmp_path / "[file]").write_bytes(noise(2 * MIB))
    screen, terminal = pty.openpty()
    env = environment({"TERM": "xterm", "COLUMNS": 120, "LC_ALL": "C.UTF-8"})
    streams = {"stdin": subprocess.DEVNULL, "stdout": terminal, "stderr": terminal}
    with subprocess.Popen(
        [*command(), "demo", "[file]"], cwd=tmp_path, env=env, **streams
    ) as child:
        os.close(terminal)
        shown = b""
        with suppress(OSError):
            while piece := os.read(screen, 1 << 16):
                shown += piece
    os.close(screen)
    assert child.returncode == 0
    assert all(part in shown.decode() for part in ("━", "2.1/2.1 MB", "[file]", "intact"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=lambda number: number.name)
def test_its_sites_and_their_key_never_outlive_it(tmp_path, number):
    (scratch := tmp_path / "scratch").mkdir()
    os.mkfifo(pipe := tmp_path / "pipe")
    # A shell starts background jobs with SIGINT ignored, and these tests may be one.
    as_in_a_terminal = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    with (
        pipe.open("r+b", buffering=0) as writer,
        Process([*command(as_in_a_terminal), "demo", pipe], env={"TMPDIR": scratch}) as running,
    ):
        # More than a pipe holds, so the demo is in mid-transfer once this has been taken.
        in_background(writer.write, bytes(2 * MIB)).result(60)
        children = {pid for pid, parent in processes().items() if parent == running.pid}
        assert len(children) >= 2
        running.signal(number)
        assert running.wait() == (1 if number == signal.SIGINT else -number)
        wait_until(lambda: not children & set(processes()), what="the sites to end")
        assert not list(scratch.iterdir())
        assert "Traceback" not in running.log
