"""Joins a proxy's client to the stream that it asked for: as it is, or with its TLS ended here."""

from functools import partial

from ....protocol.wire.request import Request
from ...notices import Notices
from ...settings.model import Settings
from ...settings.rules import canonical_name, parse_rule
from ...transport.memory import with_prefix
from ...trust.allow import literal_address
from ...trust.issuer import Issuer
from ...trust.watched import Watched
from ..clients import Client
from ..opener import OpenStream
from .interception import Interception


class Tunnels:
    def __init__(self, settings: Settings, notices: Notices) -> None:
        self._rules = tuple(map(parse_rule, settings.intercept))
        self._resume_timeout = settings.resume_timeout
        self._notices = notices
        self._issuer: Watched[Issuer] | None = None
        if settings.intercept_ca is not None:
            files = (settings.intercept_ca, settings.intercept_ca_key or settings.intercept_ca)
            self._issuer = Watched(files, partial(Issuer, *files, settings.intercept))

    def expiries(self) -> dict[str, float]:
        return {} if self._issuer is None else {"intercept-ca": self._issuer.current.expiry}

    def refresh(self) -> None:
        if self._issuer is not None:
            self._issuer.refresh()

    async def carry(
        self, client: Client, opened: OpenStream, greeting: bytes, early: bytes = b""
    ) -> None:
        """`greeting` is the proxy's answer, and `early` what the client sent before it."""
        if self._issuer is None or (host := self._listed_host(opened.stream.request)) is None:
            await client.join(opened, with_prefix(early, client.tcp), greeting)
            return
        interception = Interception(client, opened, host, self._notices, self._resume_timeout)
        try:
            await interception.run(self._issuer.current, greeting, early)
        finally:
            if not client.joined:
                opened.abort()

    def _listed_host(self, request: Request) -> str | None:
        """As the far site will verify it. Names resolve only there, so no range matches one."""
        address = literal_address(request.host)
        name = canonical_name(request.host) if address is None else None
        if address is None and name is None:
            return None
        for rule in self._rules:
            in_range = (
                address is not None and not isinstance(rule.hosts, str) and address in rule.hosts
            )
            if request.port in rule.ports and (in_range or rule.matches_name(name)):
                return name or str(address)
        return None
