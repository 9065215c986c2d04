import errno
import resource
import socket
from contextlib import ExitStack
from dataclasses import replace
from ipaddress import ip_network

import pytest

from sendonce.proxy.errors import SettingsError, StartError
from sendonce.proxy.ingress import clients
from sendonce.proxy.ingress.listeners import check
from sendonce.proxy.settings.model import Address
from sendonce.proxy.transport import acceptor
from tests.proxy.direct import BASE, echo, forward_to, local
from tests.rig.net import dial, free_port, read_exactly, read_to_end, wait_until


def echoes(sock):
    sock.sendall(b"ping")
    return read_exactly(sock, 4) == b"ping"


def serves(forward):
    with dial(forward.listen.port) as sock:
        return echoes(sock)


def assert_reset(port):
    with pytest.raises(ConnectionResetError), dial(port) as sock:
        sock.recv(1)


def test_a_forward_passes_its_options_and_half_closes(direct, serve):
    server = serve(lambda sock: sock.sendall(read_to_end(sock)[::-1]))
    forward = forward_to(server.port, peer="hq", dedup=False)
    direct.apply(forward)
    with dial(forward.listen.port) as sock:
        sock.sendall(b"abc")
        sock.shutdown(socket.SHUT_WR)
        assert read_to_end(sock) == b"cba"
    [(request, name, peer)] = direct.opened
    assert (request.confirm, request.dedup, name, peer) == (False, False, forward.name, "hq")


def test_a_failed_open_resets_the_client(direct):
    forward = forward_to(free_port())
    direct.apply(forward)
    assert_reset(forward.listen.port)


def test_the_proxy_header_names_the_client(direct, serve):
    forward = forward_to(serve(echo).port, proxy_protocol=True)
    direct.apply(forward)
    with dial(forward.listen.port) as sock:
        ports = sock.getsockname()[1].to_bytes(2) + forward.listen.port.to_bytes(2)
        expected = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c" + b"\x7f\0\0\1" * 2 + ports
        assert read_exactly(sock, 28) == expected
        assert echoes(sock)


def test_sources_outside_the_ranges_are_reset(direct, serve):
    forward = forward_to(serve(echo).port)
    direct.apply(forward, clients_from=(ip_network("10.0.0.0/8"),))
    assert_reset(forward.listen.port)
    assert not direct.opened
    direct.apply(forward, clients_from=(ip_network("127.0.0.0/8"),))
    assert serves(forward)


def test_a_reload_changes_listeners_and_spares_streams(direct, serve):
    old, new = (forward_to(serve(echo).port) for _ in range(2))
    direct.apply(old)
    with dial(old.listen.port) as sock:
        assert echoes(sock)
        direct.apply(new)
        assert echoes(sock)
    assert serves(new)
    with pytest.raises(ConnectionRefusedError):
        dial(old.listen.port)


def test_a_failed_reload_changes_nothing(direct, serve):
    server = serve(echo)
    old, fresh = forward_to(server.port), forward_to(server.port)
    moved = replace(old, listen=Address("localhost", old.listen.port))
    clash = replace(old, name="clash", listen=local(server.port))
    direct.apply(old)
    with pytest.raises(StartError, match=f"{server.address} for forward clash: the port is in use"):
        direct.apply(moved, fresh, clash)
    assert serves(old)
    with pytest.raises(ConnectionRefusedError):
        dial(fresh.listen.port)
    direct.apply(moved)
    assert serves(moved)


def test_check_reads_files_and_binds_nothing(serve, tmp_path, password_file):
    taken = local(serve(echo).port)
    check(replace(BASE, socks=taken, proxy_password_file=password_file))
    password_file.write_text("secret-without-user")
    with pytest.raises(SettingsError, match="USER:PASSWORD") as caught:
        check(replace(BASE, socks=taken, proxy_password_file=password_file))
    assert "secret-without" not in str(caught.value)
    with pytest.raises(SettingsError, match="absent"):
        check(replace(BASE, target_ca=tmp_path / "absent"))
    with pytest.raises(SettingsError, match="both listen"):
        check(replace(BASE, socks=taken, http_proxy=taken))


def test_a_crowd_waits_for_the_link_up_to_a_limit_and_outlives_close(direct, serve, monkeypatch):
    crowd = min(200, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 8)
    monkeypatch.setattr(clients, "MAX_CLIENTS", crowd)
    forward = forward_to(serve(echo).port)
    direct.read_size = 4096
    direct.apply(forward)
    direct.call(direct.link_up.clear)
    with ExitStack() as stack:
        waiting = [stack.enter_context(dial(forward.listen.port)) for _ in range(crowd)]
        wait_until(lambda: direct.listeners.pending == crowd)
        assert_reset(forward.listen.port)
        direct.call(direct.listeners.close)
        direct.call(direct.link_up.set)
        assert all(map(echoes, waiting))


def test_accepting_backs_off_without_descriptors_and_recovers(direct, serve, monkeypatch, caplog):
    forward = forward_to(serve(echo).port)
    direct.apply(forward)
    accept, failures = socket.socket.accept, []

    def scarce_accept(listener):
        if listener.getsockname()[1] == forward.listen.port and len(failures) < 3:
            failures.append(OSError(errno.EMFILE, "Too many open files"))
            raise failures[-1]
        return accept(listener)

    monkeypatch.setattr(socket.socket, "accept", scarce_accept)
    assert serves(forward)
    assert (len(failures), caplog.text.count("ulimit")) == (3, 1)


def test_every_address_works_where_ipv6_is_off(direct, serve, monkeypatch):
    listen, families = acceptor._listen, set()

    def without_ipv6(family, place):
        families.add(family)
        if family == socket.AF_INET6:
            raise OSError(errno.EAFNOSUPPORT, "Address family not supported")
        return listen(family, ("127.0.0.1", place[1]))

    monkeypatch.setattr(acceptor, "_listen", without_ipv6)
    forward = replace(forward_to(serve(echo).port), listen=Address("", free_port()))
    direct.apply(forward)
    assert serves(forward)
    assert families == {socket.AF_INET, socket.AF_INET6}
