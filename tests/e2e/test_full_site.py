"""A site with no room left still takes back its own links, and turns new peers away."""

import ssl
from contextlib import ExitStack, suppress

import pytest

from tests.rig import Pair, dial, echo, free_port, noise, spawn

from .conversations import ping

NEVER = 600
SMALL = ["--buffer-size", "16MiB"]


def start(pair, role):
    """Both sites. The one in `role` is small, and ends TLS on the port that this returns."""
    port = free_port()
    forward = f"{port}={pair.origin.address},cert={pair.key},cert-key={pair.key}"
    flags = {"serve": [], "connect": ["--allow", pair.origin.address]}
    flags[role] += [*SMALL, "--forward", forward]
    pair.far, pair.near = pair.serve(*flags["serve"]), pair.connect(*flags["connect"])
    pair.settle()
    return port


def fill(stack, port):
    """Open TLS hops until the site has no room for another."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    clients = []

    def open_all():
        with suppress(OSError, EOFError):
            while len(clients) < 100:
                ping(client := stack.enter_context(context.wrap_socket(dial(port))))
                clients.append(client)

    # A new OpenSSL leaves the last one's reset with the thread, and reports it at its next read.
    spawn(open_all).join()
    assert 10 < len(clients) < 100
    return clients


@pytest.mark.parametrize("role", ["serve", "connect"])
def test_a_link_returns_though_streams_took_what_they_could_while_it_was_down(role):
    with Pair(echo, both=["--resume-timeout", NEVER], start=False) as pair, ExitStack() as stack:
        clients = fill(stack, start(pair, role))
        with pair.link.outage():
            (pair.far if role == "serve" else pair.near).wait_for_metric("sendonce_links_up", 0)
            for seed, client in enumerate(clients[1:9]):
                client.settimeout(0.2)
                with suppress(TimeoutError):
                    client.sendall(noise(2 << 20, seed))
        ping(clients[0])


def test_a_link_returns_before_the_old_one_is_known_to_be_dead():
    timeouts = {"serve": ["--link-timeout", NEVER], "connect": ["--link-timeout", 2]}
    with Pair(echo, **timeouts, start=False) as pair, ExitStack() as stack:
        clients = fill(stack, start(pair, "serve"))
        pair.link.freeze()
        ping(clients[0])
        pair.link.cut()


def test_a_new_peer_is_told_why_and_cannot_take_the_place_of_a_link_that_is_down():
    with Pair(echo, start=False, check=False) as pair, ExitStack() as stack:
        clients = fill(stack, start(pair, "serve"))
        with pair.link.outage():
            pair.far.wait_for_metric("sendonce_links_up", 0)
            newcomer = pair.connect(peers=[pair.listen], port=free_port(), ready=False)
            newcomer.wait_for_log("no room for more links; raise its --buffer-size")
        ping(clients[0])
        stack.close()
        newcomer.wait_ready()
        pair.far.check_log()


def test_a_peer_that_left_no_streams_gives_its_place_to_a_new_one():
    with Pair(serve=[*SMALL, "--resume-timeout", NEVER], start=False, check=False) as pair:
        far = pair.serve()
        crowd = pair.connect("--links", 20)
        crowd.wait_for_log("no room for more links")
        crowd.kill()
        far.wait_for_metric("sendonce_links_up", 0)
        pair.connect("--name", "another")
        far.check_log()
