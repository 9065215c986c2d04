"""Far hosts that are not as they should be. The command runs once, or the cause is named."""

import pytest

from tests.rig import noise
from tests.rig.ssh import SCRIPTS

MIB = 1 << 20
DATA = noise(MIB)
COUNTED = "sendonce ssh far 'echo ran >> runs; cat; exit 2'"


def assert_plain_run(hosts, cause):
    status, out, said = hosts.run(COUNTED, DATA)
    assert (status, out, (hosts.far / "runs").read_text()) == (2, DATA, "ran\n")
    assert said.count("\n") == 1 and cause in said, said


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        (None, "install sendonce there"),
        ("echo \"sendonce: No such command '$1'.\" >&2; exit 2", "too old"),
        ("cat; echo Traceback; exit 1", "fails on far, with status 1"),
    ],
)
def test_without_a_working_far_half_it_is_plain_ssh_on_the_same_login(make_hosts, script, cause):
    hosts = make_hosts(installed=False)
    if script:
        hosts.far_script("sendonce", script)
    (hosts.far / ".bashrc").write_text("echo login >> logins")
    assert_plain_run(hosts, cause)
    assert (hosts.far / "logins").read_text() == "login\n"


def test_plain_ssh_still_ends_when_either_side_leaves(make_hosts):
    hosts = make_hosts(installed=False)
    assert hosts.run("sendonce ssh -q far yes | head -1")[1:] == (b"y\n", "")
    assert hosts.run("yes | sendonce ssh -q far head -1")[1:] == (b"y\n", "")


def test_the_far_path_is_read_by_the_far_shell(make_hosts):
    hosts = make_hosts(installed=False)
    (hosts.far / "own").symlink_to(SCRIPTS)
    assert hosts.cost("sendonce ssh --far-path '~/own/sendonce' far wc", bytes(MIB)) < MIB / 10
    assert "cannot find ~/other," in hosts.run("sendonce ssh --far-path '~/other' far true")[2]


@pytest.mark.parametrize("installed", [True, False])
def test_a_login_script_prints_once_and_its_functions_work(make_hosts, installed):
    hosts = make_hosts(installed=installed)
    (hosts.far / ".bashrc").write_text("printf 'welcome, s'; mine() { cat; }")
    assert hosts.run("sendonce ssh -q far mine", DATA) == (0, b"welcome, s" + DATA, "")


def test_a_slow_login_is_plain_ssh_once_input_has_gone(hosts):
    (hosts.far / ".bashrc").write_text("test -e slept || { touch slept; sleep 7; }")
    assert_plain_run(hosts, "took over 5 s")


def test_a_slow_login_still_saves_if_no_input_has_gone(hosts):
    (hosts.far / ".bashrc").write_text("test -e slept || { touch slept; sleep 7; }")
    run = hosts.start(f"exec sendonce ssh far head -c {MIB} /dev/zero")
    assert (run.stdout.read(), run.wait(30), run.stderr.read()) == (bytes(MIB), 0, b"")
    assert hosts.link.carried < MIB / 10


def test_a_forced_command_gets_its_input_and_runs_once(hosts):
    hosts.force("echo ran >> runs; cat; exit 2")
    assert_plain_run(hosts, "forced command")


def test_a_forced_command_that_refuses_fails_with_its_own_words(hosts):
    hosts.force('git-shell -c \\"$SSH_ORIGINAL_COMMAND\\"')
    status, _, said = hosts.run("sendonce ssh far git-upload-pack repo")
    assert status == 128 and "unrecognized command" in said and "use plain ssh" in said


def test_a_forced_command_that_passes_ours_on_saves(hosts):
    hosts.force('eval \\"$SSH_ORIGINAL_COMMAND\\"')
    assert hosts.cost("sendonce ssh far wc", bytes(MIB)) < MIB / 10


def test_stray_output_on_the_link_is_named(hosts):
    stray = "(until test -e started; do sleep 0.05; done; echo you have mail) &"
    (hosts.far / ".bashrc").write_text(f"test -e once || {{ touch once; {stray} }}")
    status, out, said = hosts.run("sendonce ssh far 'touch started; sleep 60'")
    assert (status, out) == (255, b"") and "login script" in said


def test_a_subsystem_is_the_one_that_sshd_would_run(make_hosts):
    hosts = make_hosts(sshd="Subsystem sftp internal-sftp -R\nSubsystem count /usr/bin/wc -c")
    assert hosts.run("sendonce ssh -s far count", bytes(MIB)) == (0, b"%d\n" % MIB, "")
    assert hosts.link.carried < MIB / 10
    status, _, said = hosts.run("scp -S sendonce-ssh .ssh/config far:")
    assert status == 1 and "Permission denied" in said
    status, _, said = hosts.run("sendonce ssh -s far unknown")
    assert status == 255 and "subsystem request failed" in said


@pytest.mark.parametrize(
    "host",
    [{"installed": False}, {"sshd": "ForceCommand internal-sftp"}, {"shell": "/usr/sbin/nologin"}],
    ids=["no sendonce", "only sftp", "no shell"],
)
def test_scp_is_plain_where_the_far_half_cannot_run(make_hosts, host):
    hosts = make_hosts(**host)
    (hosts.near / "data").write_bytes(DATA)
    status, _, said = hosts.run("scp -S sendonce-ssh data far:")
    assert (status, said.count("\n"), (hosts.far / "data").read_bytes()) == (0, 1, DATA)


def test_a_far_half_can_open_nothing_but_the_output(hosts):
    """This one also asks for a connection to a port, and for TLS on it."""
    (hosts.far / "greedy.py").write_text(f"""
from sendonce.protocol.wire.request import Request
from sendonce.proxy.cli.entry import sendonce
from sendonce.proxy.session.peer import PeerSession
real = PeerSession.open
def greedy(self, request, name):
    first = real(self, Request("127.0.0.1", {hosts.link.port}), name)
    real(self, Request("127.0.0.1", {hosts.link.port}, tls=True), name)
    return first
PeerSession.open = greedy
sendonce()
""")
    line = f"exec sendonce ssh --far-path '{SCRIPTS}/python greedy.py' far 'echo hello; cat'"
    run = hosts.start(line)
    assert run.stdout.readline() == b"hello\n"
    assert hosts.link.connections == 1
    assert (*run.communicate(b"more", 30), run.returncode) == (b"more", b"", 0)
