"""Settings at work in running sites: SIGHUP, Kubernetes' variables, logs and secrets."""

import json

import pytest

from tests.rig import HOST, dial, echo, free_port, noise, read_to_end, run

from .conversations import open_echo, ping
from .estate import assert_reset
from .programs import curl, website


def test_sighup_applies_forwards_and_allow_lists_and_drops_no_stream(estate):
    key, old, new = estate.key(), estate.origin(echo), estate.origin(echo)
    old_port, new_port = free_port(), free_port()
    far = estate.serve(key=key, allow=old.address)
    near = estate.connect(key=key, forward=f"{old_port}={old.address}")
    near.wait_ready()
    with open_echo(old_port) as client:
        near.reload(forward=[f"{old_port}={old.address}", f"{new_port}={new.address}"])
        assert_reset(new_port)
        far.reload(allow=new.address)
        open_echo(new_port).close()
        assert_reset(old_port)

        near.reload(forward=f"{new_port}={new.address}")
        with pytest.raises(ConnectionRefusedError):
            dial(old_port)
        near.reload(clients_from="192.0.2.0/24", cache_size="1GiB")
        assert_reset(new_port)
        near.wait_for_log("only at a restart: cache-size")
        ping(client)
    assert (old.accepted, new.accepted, far.log.count("link up")) == (1, 1, 1)


def test_sighup_sets_and_lifts_a_limit_under_a_running_transfer(estate):
    key, origin, port = estate.key(), estate.origin(), free_port()
    far = estate.serve(key=key, allow=origin.address)
    estate.connect(key=key, forward=f"{port}={origin.address}").wait_ready()
    far.reload(bwlimit="10kB")

    data = noise(4_000_000)  # At the limit this takes 400 s, which is longer than a test may.
    with origin.request(port, data) as client:
        far.wait_for_metric("sendonce_link_bytes_total", lambda carried: carried > 10_000)
        assert far.metric("sendonce_link_bytes_total") < len(data) / 2
        far.reload(bwlimit="none")
        intact = read_to_end(client) == data
    assert intact


def test_bad_settings_leave_all_the_old_ones_in_force(estate):
    key, origin, port, other = estate.key(), estate.origin(echo), free_port(), free_port()
    estate.serve(key=key, allow=origin.address)
    near = estate.connect(key=key, forward=f"{port}={origin.address}")
    near.wait_ready()
    good = near.file.read_text()
    moved = good.replace(f"{port}=", f"{other}=")
    with open_echo(port) as client:
        for text, complaint in [
            (moved + "[unclosed", near.file.name),
            (moved + "bwlimt = '1MB'", "bwlimit"),
            (moved.replace(key.name, "absent.pem"), "absent.pem"),
            (moved + f"socks = {origin.port}", "in use"),
        ]:
            near.file.write_text(text)
            assert complaint in near.hang_up("the old settings stay in force")
            open_echo(port).close()
            with pytest.raises(ConnectionRefusedError):
                dial(other)
        ping(client)


def test_the_variables_that_kubernetes_injects_do_no_harm(estate):
    key, origin, port = estate.key(), estate.origin(echo), free_port()
    # Were one taken for a setting, it would name only this server.
    decoy = estate.origin(echo)
    url, env = f"tcp://{decoy.address}", {}
    for service in ("SENDONCE", "SENDONCE_ADMIN", "SENDONCE_CACHE", "SENDONCE_LINK"):
        env |= {f"{service}_SERVICE_HOST": HOST, f"{service}_SERVICE_PORT": decoy.port}
        env |= {f"{service}_SERVICE_PORT_LINK": decoy.port, f"{service}_PORT": url}
        parts = {"": url, "_PROTO": "tcp", "_PORT": decoy.port, "_ADDR": HOST}
        env |= {f"{service}_PORT_{decoy.port}_TCP{end}": value for end, value in parts.items()}
    estate.serve({"env": env}, key=key, allow=origin.address)
    estate.connect({"env": env}, key=key, forward=f"{port}={origin.address}").wait_ready()
    open_echo(port).close()
    assert decoy.accepted == 0
    assert not any("WARNING" in site.log for site in estate.sites)


def test_json_logs_hold_only_records_and_no_output_holds_a_secret(estate):
    token, wrong_token, hub = estate.token(), estate.token(), estate.cert("hq")
    origin, proxy = estate.origin(website({"/": b"page"})), free_port()
    absent_redis = estate.origin(lambda _: None)
    logging = {"log_format": "json", "log_level": "debug"}
    cache = f"redis://user:redis-secret@{absent_redis.address}"
    far = estate.serve(**hub, **logging, token_file=token, allow=origin.address, cache=cache)
    password = estate.file(b"me:proxy-secret\n")
    branch = {**logging, "ca": estate.ca()}
    stranger = estate.connect(**branch, token_file=wrong_token)
    near = estate.connect(
        **branch, token_file=token, http_proxy=proxy, proxy_password_file=password
    )
    near.wait_ready()
    for user, status in [("me:proxy-secret", b"200"), ("me:guessed-secret", b"407")]:
        flags = ["-x", f"http://{user}@{HOST}:{proxy}", "-w", "%{http_code}"]
        assert curl(*flags, f"http://{origin.address}/").stdout.endswith(status)
    stranger.wait_for_log("HTTP 401")
    near.reload()

    shown = run("serve", "--config", far.file, "--check").stdout
    assert absent_redis.address in shown
    for site in estate.sites:
        shown += site.get("/status") + site.get("/metrics") + site.get("/")
        assert site.stop() == 0
        shown += site.log
        for line in site.log.splitlines():
            assert json.loads(line).keys() == {"time", "level", "logger", "message"}
    secrets = ["redis-secret", "proxy-secret", "guessed-secret"]
    secrets += [file.read_text().strip() for file in (token, wrong_token)]
    secrets += hub["cert_key"].read_text().splitlines()[1:2]
    assert [secret for secret in secrets if secret in shown] == []
