"""A bug at any step of a stream resets that stream, is logged, and troubles no other."""

import pytest

from tests.rig import Pair, echo, noise, read_until_reset, wait_until

from .conversations import in_background, open_echo, ping

# Breaks one function for as long as a file exists.
BUG = """
import os
from sendonce.{module} import {owner} as owner

working = owner.{name}

def broken(*arguments, **options):
    if os.path.exists("{switch}"):
        raise RuntimeError("a bug in {name}")
    return working(*arguments, **options)

owner.{name} = broken
"""
STEPS = {
    "dialling": ("proxy.egress", "Targets", "dial"),
    "reading": ("protocol.send.pipeline", "SendPipeline", "write"),
    "fetching": ("cache.namespace", "StoredNamespace", "fetch"),
    "encoding": ("protocol.codec.encoder", "Encoder", "match"),
    "compressing": ("protocol.codec.body", "Draft", "compress"),
    "taking a slice": ("protocol.receive.reassembly", "Reassembly", "add"),
    "decoding": ("protocol.codec.decoder", "Rebuilder", "run"),
    "writing": ("proxy.transport.tcp", "TcpConnection", "send"),
}


def with_a_bug(tmp_path, module, owner, name):
    bug = BUG.format(module=module, owner=owner, name=name, switch=tmp_path / "bug")
    cache = ["--cache", f"file://{tmp_path}/cache"]
    return Pair(echo, serve=cache, preamble=bug, check=False)


def assert_a_new_stream_is_reset(pair):
    with pytest.raises((ConnectionResetError, BrokenPipeError)), pair.dial() as client:
        in_background(client.sendall, noise(1 << 20).hex().encode())
        while client.recv(1 << 20):
            pass
        client.send(b"a write took the error")


@pytest.mark.parametrize("step", STEPS)
def test_a_bug_resets_its_stream_and_no_other(step, tmp_path):
    with with_a_bug(tmp_path, *STEPS[step]) as pair:
        with open_echo(pair.port) as bystander:
            (tmp_path / "bug").touch()
            assert_a_new_stream_is_reset(pair)
            (tmp_path / "bug").unlink()
            ping(bystander)
        wait_until(lambda: f"a bug in {STEPS[step][2]}" in pair.near.log + pair.far.log)
        logs = pair.near.log + pair.far.log
        assert "reset by an internal error" in logs and "link down" not in logs
        for site in pair.sites:
            site.check_leaks()


def test_a_bug_at_a_stream_s_tick_resets_it(tmp_path):
    with with_a_bug(tmp_path, "protocol.stream", "Stream", "tick") as pair:
        with open_echo(pair.port) as client:
            (tmp_path / "bug").touch()
            assert read_until_reset(client) == b""
        assert wait_until(lambda: "a bug in tick" in pair.near.log + pair.far.log)


def test_a_bug_that_belongs_to_no_stream_resets_them_all_and_the_link_starts_afresh(tmp_path):
    with with_a_bug(tmp_path, "protocol.send.outgoing", "OutgoingBody", "next_slice") as pair:
        (tmp_path / "bug").touch()
        assert_a_new_stream_is_reset(pair)
        (tmp_path / "bug").unlink()
        pair.near.wait_for_log("a bug in next_slice")
        open_echo(pair.port).close()
        for site in pair.sites:
            site.check_leaks()
