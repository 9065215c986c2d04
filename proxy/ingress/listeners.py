"""The listeners that clients connect to, kept in step with the settings."""

import socket
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

from ..egress import Targets
from ..errors import SettingsError
from ..notices import Notices
from ..settings.model import Address, Network, Settings
from ..transport.acceptor import Acceptor
from ..transport.tcp import TcpConnection
from ..trust.allow import admits
from .clients import Client, PendingClients
from .forward import ForwardWay
from .http.proxy import HttpWay
from .intercept.tunnels import Tunnels
from .opener import Opener
from .password import Password
from .socks import SocksWay

Way = ForwardWay | SocksWay | HttpWay
"""A way in: what a listener does with its clients."""


def check(settings: Settings) -> None:
    """Read every file that the application side needs, and bind nothing."""
    _ways(settings, _password(settings), Tunnels(settings, Notices()))
    Targets(settings)


class Listeners:
    def __init__(self, opener: Opener, notices: Notices) -> None:
        self._notices = notices
        self._pending = PendingClients(opener)
        self._acceptors: dict[Address, Acceptor] = {}
        self._ways: dict[Address, Way] = {}
        self._password: Password | None = None
        self._tunnels: Tunnels | None = None
        self._sources: Sequence[Network] = ()

    @property
    def pending(self) -> int:
        """Clients that no stream owns: those not yet joined, and those in a plain HTTP relay."""
        return len(self._pending)

    def apply(self, settings: Settings) -> None:
        """All or nothing: after StartError or SettingsError, the old listeners go on."""
        password, tunnels = _password(settings), Tunnels(settings, self._notices)
        ways = _ways(settings, password, tunnels)
        self._listen_for(ways)
        self._ways, self._password, self._sources = ways, password, settings.clients_from
        self._tunnels = tunnels

    def refresh(self) -> None:
        for watched in (self._password, self._tunnels, *self._forwards()):
            if watched is not None:
                watched.refresh()

    def expiries(self) -> dict[str, float]:
        found = {way.what: way.expiry for way in self._forwards() if way.expiry is not None}
        return found | (self._tunnels.expiries() if self._tunnels else {})

    def close(self) -> None:
        """Stop accepting. Clients that were accepted go on."""
        while self._acceptors:
            self._acceptors.popitem()[1].close()
        self._pending.close()

    def _forwards(self) -> list[ForwardWay]:
        return [way for way in self._ways.values() if isinstance(way, ForwardWay)]

    def _listen_for(self, ways: dict[Address, Way]) -> None:
        leaving = [old for address, old in self._acceptors.items() if address not in ways]
        new = {
            address: Acceptor(address, way.what, partial(self._accepted, address))
            for address, way in ways.items()
            if address not in self._acceptors
        }
        with ExitStack() as undo:
            # A port that moves to another address may clash with its own old socket.
            ports = {address.port for address in new}
            for old in leaving:
                if old.address.port in ports:
                    old.close()
                    undo.callback(old.start)
            for acceptor in new.values():
                acceptor.start()
                undo.callback(acceptor.close)
            undo.pop_all()
        for old in leaving:
            self._acceptors.pop(old.address).close()
        self._acceptors |= new
        for address, way in ways.items():
            self._acceptors[address].what = way.what

    def _accepted(self, address: Address, sock: socket.socket, source: str) -> None:
        way = self._ways[address]
        client = Client(self._pending, TcpConnection(sock), source, way.what)
        if admits(self._sources, source):
            self._pending.enter(client, way.serve)
        else:
            client.complain("it is outside --clients-from")
            client.tcp.abort()


def _password(settings: Settings) -> Password | None:
    path = settings.proxy_password_file
    return None if path is None else Password(path)


def _ways(settings: Settings, password: Password | None, tunnels: Tunnels) -> dict[Address, Way]:
    wanted: list[tuple[Address, Way]] = [
        (forward.listen, ForwardWay(forward)) for forward in settings.forwards
    ]
    if settings.socks is not None:
        wanted.append((settings.socks, SocksWay(settings.proxy_peer, password, tunnels)))
    if settings.http_proxy is not None:
        wanted.append((settings.http_proxy, HttpWay(settings.proxy_peer, password, tunnels)))
    ways: dict[Address, Way] = {}
    for address, way in wanted:
        if (first := ways.setdefault(address, way)) is not way:
            raise SettingsError(f"{first.what} and {way.what} both listen on {address}; move one")
    return ways
