"""A mistake gives one line that names the cause and the fix, and never a traceback."""

import pytest

from tests.rig import HOST, Pair, Server, dial, echo, free_port, run, write_key


@pytest.fixture
def key(tmp_path):
    return write_key(tmp_path / "site.pem")


def only_line(result, status):
    assert (result.returncode, result.stdout) == (status, ""), result.stderr
    [line] = result.stderr.splitlines()
    return line


def test_an_unknown_flag_names_the_nearest(key):
    line = only_line(run("serve", "--key", key, "--check", "--cache-sise", "1GiB"), 2)
    assert "--cache-sise" in line
    assert "--cache-size" in line


def test_a_bad_value_names_its_flag_and_a_good_one(key):
    line = only_line(run("serve", "--key", key, "--check", "--cache-size", "lots"), 2)
    assert all(word in line for word in ("--cache-size", "lots", "512MiB"))


@pytest.mark.parametrize("taken", ["--listen", "--admin", "--forward"])
def test_a_port_in_use_is_named(key, taken):
    with Server(echo) as squatter:
        addresses = {flag: f"{HOST}:{free_port()}" for flag in ("--listen", "--admin", "--forward")}
        addresses[taken] = squatter.address
        addresses["--forward"] += f"={HOST}:{free_port()}"
        flags = [word for pair in addresses.items() for word in pair]
        line = only_line(run("serve", "--key", key, "--log-level", "error", *flags), 1)
    assert squatter.address in line
    assert "in use" in line
    assert "another port" in line


def test_a_wrong_key_is_named_and_gets_no_link(tmp_path):
    with Pair(start=False) as pair:
        far = pair.serve()
        pair.key = tmp_path / "other.pem"
        assert run("keygen", pair.key).returncode == 0
        near = pair.connect(ready=False)
        assert "--key" in near.wait_for_log("key is wrong")
        assert not near.ready
        assert far.status()["peers"] == []


def test_a_target_that_is_not_allowed_resets_the_client_and_both_sites_say_why():
    port = free_port()
    with Server(echo) as private, Pair(connect=["--forward", f"{port}={private.address}"]) as pair:
        with pytest.raises(ConnectionResetError), dial(port) as client:
            client.recv(1)
        for site in pair.sites:
            assert private.address in site.wait_for_log("warning.*--allow")
        assert private.accepted == 0


def test_a_target_that_refuses_resets_the_client_and_both_sites_say_why():
    port, target = free_port(), f"{HOST}:{free_port()}"
    with Pair(serve=["--allow", target], connect=["--forward", f"{port}={target}"]) as pair:
        with pytest.raises(ConnectionResetError), dial(port) as client:
            client.recv(1)
        for site in pair.sites:
            assert target in site.wait_for_log("refused")
        pair.upload(b"the link is unharmed")
