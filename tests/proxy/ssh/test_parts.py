"""The command line, the greeting and sshd's configuration, without a connection."""

import subprocess
import sys

import pytest

from sendonce.proxy.link.pipes import LENGTH_SIZE
from sendonce.proxy.ssh import bootstrap, subsystem
from sendonce.proxy.ssh.arguments import parse
from sendonce.proxy.ssh.bootstrap import FarRequest, GreetingFinder
from sendonce.proxy.ssh.ssh_config import SshConfig
from tests.rig import run
from tests.tools import require


@pytest.mark.parametrize(
    ("words", "connecting", "command", "own"),
    [
        ("-vp22 --stats -i --x h a -t", "-v -p 22 -i --x -- h", "a -t", {"stats": "true"}),
        ("--unpack never h -nl u --  --cache", "-l u -- h", "--cache", {"unpack": "never"}),
        ("--bwlimit=1M -s -- h -t", "-- h", "-t", {"bwlimit": "1M"}),
        ("h -t a", "-t -- h", "", {}),
        ("-N h a", "-N -- h", "", {}),
        ("h", "-- h", "", {}),
    ],
)
def test_arguments_are_divided_as_ssh_divides_them(words, connecting, command, own):
    parsed = parse(words.split())
    assert (parsed.connecting(), parsed.command, parsed.own) == (connecting.split(), command, own)


def test_plain_ssh_gets_all_but_our_own_options():
    assert parse(["--no-cache", "-Z", "h", "--stats"]).plain == ["-Z", "h", "--stats"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--bwlimt 1M host true", "no option --bwlimt"),
        ("--bwlimit fast host true", "--bwlimit: 'fast' is not a rate"),
        ("--cache /tmp host true", "--cache: a cache URL starts with"),
        ("--far-cache redis://:sesame@cache host true", "would show in `ps`"),
        ("--unpack", "needs a value"),
    ],
)
def test_a_mistake_is_one_line_and_ssh_s_status(words, cause):
    done = run("ssh", *words.split())
    assert (done.returncode, done.stderr.count("\n")) == (255, 1)
    assert cause in done.stderr and "sesame" not in done.stderr


def test_hosts_that_share_an_address_have_identities_of_their_own():
    require("ssh")
    routes = [
        ["host"],
        ["-p2222", "host"],
        ["-lother", "host"],
        ["-Jone", "host"],
        ["-Jtwo", "host"],
        ["-oHostKeyAlias=vm", "host"],
        ["-oHostName=host", "-oProxyCommand=relay sesame %n", "a"],
        ["-oHostName=host", "-oProxyCommand=relay sesame %n", "b"],
        ["-oHostName=host", "alias"],
    ]
    names = [SshConfig(["-F/dev/null", *it, "-lme"]).identity for it in routes]
    assert names[0] == names.pop() == "me@host"
    assert len(set(names)) == len(names) and "sesame" not in "".join(names)


@pytest.mark.parametrize(("words", "status"), [(b"ready", None), (b"plain 127", 127)])
def test_the_greeting_is_found_wherever_the_output_is_split(words, status):
    token = bootstrap.new_token()
    output = b"news: sendonce-%b %b\nsend" % (token[9:].encode(), words)
    for at in range(len(output)):
        finder = GreetingFinder(token)
        assert finder.feed(output[:at]) + finder.feed(output[at:]) == b"news: send"
        assert (finder.is_ready, finder.check_status) == (status is None, status)


def test_a_command_that_repeats_our_line_is_no_greeting():
    finder = GreetingFinder(token := bootstrap.new_token())
    line = bootstrap.shell_line("sendonce", FarRequest(token, "true")).encode() + b"\n"
    assert (finder.feed(line), finder.found) == (line, False)


def test_the_far_half_understands_the_line_that_was_first_released():
    """Never change this: older near halves go on sending it."""
    check = [
        "ssh-far",
        "--check",
        "--token=T",
        "--cache=none",
        "--unpack=never",
        "--bwlimit=1000.0",
    ]
    assert run(*check, "--verbose=yes").returncode == 0
    assert run(*check, "--from-a-later-release=1").returncode == 2
    assert run(*check, "--subsystem=unheard-of").returncode == 3
    far = [sys.executable, "-m", "sendonce.proxy", "ssh-far", "--token=T", "--cache=none"]
    plain = subprocess.run([*far, "--command=Y2F0"], input=b"T list", capture_output=True)
    assert plain.stdout == b"T ready\nT list"
    junk = b"T link\n\0\0\0\1\xc1"
    linked = subprocess.run([*far, "--command=Y2F0"], input=junk, capture_output=True)
    packet = linked.stdout.removeprefix(b"T ready\n")
    assert int.from_bytes(packet[:4]) == len(packet) - LENGTH_SIZE and b"hello" in packet
    assert linked.returncode == 255


def test_neither_half_imports_a_site_s_libraries():
    code = "import sys, sendonce.proxy.cli.entry, sendonce.cache.disk.store\n"
    code += "from sendonce.proxy.ssh import near, near_link, far, far_link; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "sqlite3" in loaded
    assert not loaded & {"aiohttp", "click", "cryptography", "prometheus_client", "redis", "rich"}


def test_sshd_s_configuration_is_read_as_sshd_reads_it(tmp_path):
    (tmp_path / "a.conf").write_text("subsystem=sftp\t/opt/server -u 002 # ours\n")
    lines = ["#Subsystem sftp no", f"Include {tmp_path}/*.conf", "Subsystem sftp later"]
    assert subsystem.find_in(lines, "sftp") == "/opt/server -u 002"
    assert subsystem.find_in(lines, "other") is None
    assert subsystem.find_in([*lines, "Match User a", "Subsystem sftp own"], "sftp") is None
