"""To its caller it is ssh: what it gives, how it ends, and what it does to a terminal."""

import fcntl
import os
import pty
import re
import signal
import subprocess
import termios
from contextlib import suppress
from pathlib import Path

import pytest

from tests.rig import noise, wait_until
from tests.tools import require

MIB = 1 << 20
DATA = noise(300_000)


def assert_same(hosts, line, data=DATA):
    theirs, ours = (hosts.run(line.replace("SSH", it), data) for it in ("ssh", "sendonce ssh"))
    assert ours == theirs


def far_pid(hosts):
    path = hosts.far / "pid"
    return int(wait_until(lambda: path.exists() and path.read_text()))


def is_gone(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    return True


@pytest.mark.parametrize(
    "line",
    [
        "SSH far 'echo out; echo err >&2; exit 7'",
        "SSH far -oSendEnv=LC_X -- echo '\"a  b\"' c '$0' --cache $'\\xff' \\''\\!'\\'",
        "SSH -l user -- far 'cat; echo after the end'",
        "SSH -Tn far wc -c; wc -c",
        "SSH -oStdinNull=yes far wc -c",
        "SSH far 'exec >&-; cat > /dev/null; exit 3'",
        "yes | SSH far 'head -c 4; exec <&-; sleep 0.2; echo more'",
        "SSH far 'kill -9 $$'",
        "SSH far no-such-command",
        "SSH far 'if then'",
        'SSH far "pgrep -f absent-$$ -s 0,\\$PPID"',
        "mkfifo f$$; exec 3<> f$$; SSH far cat < f$$ & echo word >&3; sleep 1; exec 3>&-; wait",
        "SSH far cat <&-",
        "nohup SSH far cat 0> /dev/null",
        "SSH -oSendEnv='LC_*' far 'umask; ulimit -n; env | grep -v ^S.H_C | sort'",
        "SSH far 'ls /proc/self/fd; yes | head -1'",
        "SSH far '(sleep 0.3; echo late) & echo early'",
        "SSH -tt far 'test -t 0 && echo terminal' < /dev/null",
        "echo echo no command | SSH -T far",
        "SSH -G far",
        "SSH -Z far true",
        "SSH -p 1 far true",
    ],
)
def test_it_gives_what_ssh_gives(hosts, line):
    assert_same(hosts, line)


@pytest.mark.parametrize("installed", [True, False])
@pytest.mark.parametrize("shell", ["dash", "zsh", "tcsh", "fish"])
def test_any_login_shell_gets_the_command_unchanged(make_hosts, shell, installed):
    hosts = make_hosts(shell=require(shell), installed=installed)
    command = r"""printf '%s\n' "it's" 'a\\b' \! '$x;*'""" + "\nwc -c; exit 4"
    (hosts.near / "command").write_text(command)
    hosts.env["SENDONCE_FAR_CACHE"] = f"file://{hosts.far}/it's a \\\\cache!"
    assert_same(hosts, 'SSH -q far "$(cat command)"')
    assert hosts.far_has("it's a \\\\cache!") == installed


def test_it_can_be_linked_into_the_path_as_ssh(hosts):
    line = "ln -s $(which sendonce-ssh) ssh; PATH=$PWD:$PATH ssh far wc"
    assert hosts.cost(line, bytes(MIB)) < MIB / 10


def test_jump_hosts_and_shared_connections_work(hosts):
    assert hosts.run(f"sendonce ssh -J far -p {hosts.port} inner cat", DATA) == (0, DATA, "")
    shared = "-oControlMaster=auto -oControlPersist=20 -S socket far"
    line = f"sendonce ssh -n {shared} true && sendonce ssh {shared} cat; ssh -qO exit {shared}"
    assert hosts.run(line, DATA) == (0, DATA, "")


def test_a_password_may_take_longer_than_a_login_is_given(make_hosts):
    hashed = subprocess.check_output(["openssl", "passwd", "-6", "sesame"], text=True).strip()
    hosts = make_hosts(password=hashed, sshd="PubkeyAuthentication no\nPermitRootLogin yes")
    hosts.far_script("ask", "sleep 6; echo sesame")
    hosts.env |= {"SSH_ASKPASS": str(hosts.far_bin / "ask"), "SSH_ASKPASS_REQUIRE": "force"}
    assert hosts.cost("sendonce ssh far wc", bytes(MIB)) < MIB / 10


def test_the_end_of_the_output_arrives_while_the_command_runs(hosts):
    run = hosts.start("exec sendonce ssh far 'echo all; exec >&-; read word; exit $word'")
    assert run.stdout.read() == b"all\n"
    run.stdin.write(b"5\n")
    run.stdin.flush()
    assert run.wait(30) == 5


def test_a_reader_that_is_late_gets_everything(hosts):
    (hosts.far / "data").write_bytes(data := noise(3 * MIB))
    run = hosts.start("exec sendonce ssh far 'echo $$ > pid; exec cat data'")
    wait_until(lambda: is_gone(far_pid(hosts)))
    assert (run.stdout.read(), run.wait(30)) == (data, 0)


def test_shared_pipes_are_left_blocking(hosts):
    probe = "python3 -c 'import os; print(os.get_blocking(0), os.get_blocking(1))'"
    assert hosts.run(f"sendonce ssh far true; {probe}") == (0, b"True True\n", "")


def test_a_job_left_in_the_background_lives_on(hosts):
    hosts.cost("sendonce ssh far 'mkfifo gate; (read _ < gate; touch done) > /dev/null 2>&1 &'")
    hosts.cost("ssh far 'echo > gate'")
    wait_until(lambda: hosts.far_has("done"))


@pytest.mark.parametrize("command", ["yes", "sh -c 'echo y; exec sleep 600'"])
def test_a_reader_that_leaves_ends_the_command(hosts, command):
    line = f'sendonce ssh far "echo \\$\\$ > pid; exec {command}" | head -1'
    assert hosts.run(line) == (255, b"y\n", "")
    wait_until(lambda: is_gone(far_pid(hosts)))


@pytest.mark.parametrize("how", ["Ctrl-C", "SIGTERM", "SIGKILL", "cut"])
def test_a_broken_run_ends_the_command_before_its_input_ends(hosts, how):
    run = hosts.start("exec sendonce ssh far 'echo $$ > pid; cat > part; touch complete'")
    run.stdin.write(DATA)
    run.stdin.flush()
    pid = far_pid(hosts)
    if how == "cut":
        hosts.link.cut()
    elif how == "Ctrl-C":
        os.killpg(run.pid, signal.SIGINT)
    else:
        run.send_signal(getattr(signal, how))
    assert run.wait(30) == (-9 if how == "SIGKILL" else 255)
    assert b"Traceback" not in run.stderr.read()
    wait_until(lambda: is_gone(pid) and not hosts.link.connections)
    assert not hosts.far_has("complete")


def test_a_far_half_that_dies_is_a_failure(hosts):
    status, _, said = hosts.run("sendonce ssh far 'echo some; kill -9 $PPID'")
    assert status == 255 and "has failed: the connection closed" in said


def test_output_that_cannot_be_written_is_a_failure(hosts):
    status, _, said = hosts.run("sendonce ssh far echo hello > /dev/full")
    assert status == 255 and "No space left" in said


def on_a_terminal(hosts, line):
    ours, theirs = pty.openpty()
    run = hosts.start(
        line,
        **dict.fromkeys(("stdin", "stdout", "stderr"), theirs),
        preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0),
    )
    os.close(theirs)
    shown = b""
    with suppress(OSError):
        while more := os.read(ours, 4096):
            shown += more
    os.close(ours)
    assert run.wait(30) == 0
    return shown.decode()


def test_a_terminal_gets_progress_and_then_one_line(hosts):
    (hosts.near / "data").write_bytes(bytes(3 * MIB) + noise(MIB))
    shown = on_a_terminal(hosts, "sendonce ssh --bwlimit 500kB far 'cat > /dev/null' < data")
    assert shown.count("crossed as") > 1 and shown.count("\n") == 1
    assert re.search(
        r"sendonce: 4.0 MiB crossed as 1.0 MiB in [\d.]+ s, 7[\d.]+% saved\r\n$", shown
    )


def test_the_last_line_spares_the_command_s_output_and_can_be_turned_off(hosts):
    assert on_a_terminal(hosts, "sendonce ssh far printf word").startswith("word\r\n")
    assert on_a_terminal(hosts, "sendonce ssh -q far printf word") == "word"
