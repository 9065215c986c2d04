"""A link resumes while its site drains, and the drain keeps nobody else waiting."""

import signal

import pytest

from tests.rig import Pair, echo, free_port, read_until_reset, wait_until

from .conversations import Ends, open_echo, ping

NEVER = 600
PATIENT = ["--drain-timeout", NEVER, "--resume-timeout", NEVER]


def drain(site):
    site.signal(signal.SIGTERM)
    site.wait_unready()


@pytest.mark.parametrize("which", [["near"], ["far"], ["near", "far"]], ids="+".join)
def test_a_link_resumes_during_a_drain(which):
    with Pair(echo, both=PATIENT) as pair:
        sites = [getattr(pair, name) for name in which]
        with open_echo(pair.port) as client:
            for site in sites:
                drain(site)
            for _ in range(2):
                with pair.link.outage():
                    attempts = pair.link.accepted
                    wait_until(lambda n=attempts: pair.link.accepted > n, what="another dial")
                ping(client)
        assert [site.wait() for site in sites] == [0] * len(sites)


def test_a_draining_replica_is_found_again_beside_the_one_that_takes_new_streams():
    with Pair(echo, both=PATIENT, check=False) as pair:
        other = pair.serve(listen=(other_port := free_port()))
        pair.link.switch(pair.listen, other_port)
        with open_echo(pair.port) as old:
            drain(pair.far)
            wait_until(lambda: other.status()["peers"], what="a link to the other replica")
            pair.link.cut()
            ping(old)
            with open_echo(pair.port):
                assert other.metric("sendonce_streams_active") == 1
        assert pair.far.wait() == 0
        pair.check()


def test_a_new_peer_is_sent_on_to_its_fallback():
    with Pair(echo, both=PATIENT, check=False) as pair, open_echo(pair.port):
        spare = pair.serve(listen=(spare_port := free_port()))
        drain(pair.far)
        newcomer = pair.connect(peers=[pair.listen, spare_port], port=(port := free_port()))
        newcomer.wait_for_log("the peer refused it: it is stopping")
        with open_echo(port):
            assert spare.metric("sendonce_streams_active") == 1


def test_a_successor_gets_the_port_while_the_old_streams_finish():
    with Pair(echo, both=PATIENT) as pair:
        with open_echo(pair.port) as old:
            pair.far.signal(signal.SIGTERM)
            successor = pair.serve()
            with open_echo(pair.port):
                assert successor.metric("sendonce_streams_active") == 1
            ping(old)
        assert pair.far.wait() == 0


def test_with_its_port_gone_a_site_does_not_wait_for_a_lost_link():
    with Pair(ends := Ends(), both=PATIENT, check=False) as pair, ends:
        _, server = ends.open(pair.port)
        drain(pair.far)
        pair.serve()
        pair.link.cut()
        assert read_until_reset(server) == b""
        assert pair.far.wait() == 0


def test_a_site_that_is_not_draining_keeps_its_port():
    with Pair(echo, check=False) as pair:
        second = pair.serve(ready=False)
        assert second.wait() == 1
        assert "the port is in use" in second.log
        with open_echo(pair.port) as client:
            pair.link.cut()
            ping(client)
