"""Credential files, and a listener that echoes, for the tests of trust and handshakes."""

import asyncio
import secrets
from contextlib import asynccontextmanager, suppress

import pytest
import trustme
import uvloop

from sendonce.cache.resolver import Resolver
from sendonce.protocol.errors import ProtocolError
from sendonce.proxy.errors import LinkError
from sendonce.proxy.link.dial import dial
from sendonce.proxy.link.listen import LinkListener
from sendonce.proxy.settings.model import Address, PeerAddress, Settings
from sendonce.proxy.trust.credentials import Credentials
from sendonce.proxy.trust.keygen import write_key
from tests.rig.net import PATIENCE

LOOPBACK = "127.0.0.1"


def on_uvloop(test):
    """Run an async test on the product's event loop, whose TLS is not asyncio's."""

    def run(*args, **kwargs):
        uvloop.run(test(*args, **kwargs))

    run.__name__, run.__wrapped__ = test.__name__, test
    return run


class Files:
    def __init__(self, folder):
        self.folder = folder
        self.authority = trustme.CA()

    def write(self, content):
        path = self.folder / secrets.token_hex(4)
        path.write_bytes(content)
        return path

    def key(self):
        write_key(path := self.folder / secrets.token_hex(4))
        return path

    def token(self):
        return self.write(secrets.token_hex(16).encode() + b"\n")

    def ca(self):
        return self.write(self.authority.cert_pem.bytes())

    def cert(self, *names, issuer=None, **options):
        issued = (issuer or self.authority).issue_cert(*names, **options)
        chain = b"".join(blob.bytes() for blob in issued.cert_chain_pems)
        return {"cert": self.write(chain), "cert_key": self.write(issued.private_key_pem.bytes())}


def serve_settings(**fields):
    return Settings("serve", "hub", **{"listen": Address(LOOPBACK, 0), **fields})


def dialling(port, *, tls=True, path="/", host=LOOPBACK, **fields):
    settings = Settings("connect", "branch", no_tls=not tls, **fields)
    return dial(
        PeerAddress(Address(host, port), path, tls), settings, Credentials(settings), Resolver()
    )


class Hub:
    def __init__(self, settings):
        self.credentials = Credentials(settings)
        self.listener = LinkListener(settings, self.credentials, self.handle)
        self.admitted = []

    async def handle(self, connection):
        self.admitted.append(connection)
        with suppress(LinkError, ProtocolError):
            while True:
                await connection.send(await connection.receive())

    async def identities(self, **fields):
        """Link up, and return who each end takes the other for: the client, then the server."""
        async with dialling(self.port, **fields) as connection:
            await echo(connection)
            return self.admitted[-1].identity, connection.identity

    async def refusal(self, **fields):
        before = len(self.admitted)
        reason = await failure(self.port, **fields)
        assert len(self.admitted) == before
        return reason


@asynccontextmanager
async def serving(kind=Hub, **fields):
    hub = kind(serve_settings(**fields))
    await hub.listener.start()
    hub.port = hub.listener.port
    try:
        yield hub
    finally:
        await hub.listener.close()


async def failure(port, **fields):
    with pytest.raises(LinkError) as caught:
        async with dialling(port, **fields):
            pass
    assert "\n" not in str(caught.value)
    return str(caught.value)


async def echo(connection, data=b"hello"):
    await connection.send(data)
    assert await asyncio.wait_for(connection.receive(), PATIENCE) == data


async def until(condition):
    async with asyncio.timeout(PATIENCE):
        while not condition():
            await asyncio.sleep(0.005)
