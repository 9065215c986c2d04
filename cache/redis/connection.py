"""redis-py's connections, used for whole pipelines that are packed already.

redis-py logs in, speaks TLS and reads the replies. The subclasses here change only what it has no
option for: who looks the host up, and which name the server's certificate must hold.
"""

import asyncio
import socket
import ssl
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

import hiredis
import redis.asyncio.connection as redis_py
from redis._parsers.hiredis import NOT_ENOUGH_DATA
from redis.credentials import CredentialProvider
from redis.exceptions import RedisError, ResponseError

from ...protocol.buffers import Bytes
from ..errors import StoreError
from ..resolver import Resolver
from ..url import Endpoint

Command = tuple[bytes | str | int, ...]
Entry = tuple[bytes, bytes]
"""A key and its value."""
LargeEntry = tuple[bytes, bytes, Bytes]
"""A key, and its value in two parts."""

READ_SIZE = 256 << 10
HANDSHAKE_SECONDS = 1.5
"""A Redis without TLS meets a handshake with silence. This ends it before a site's own limit."""

_PLAIN_REPLIES = frozenset((bytes, int, list, type(None)))


class ReplyError(str):
    """An error that Redis gave as a reply, in its own words. As text, it keeps no frames alive."""

    @classmethod
    def of(cls, error: RedisError) -> ReplyError:
        """redis-py takes the first word off the errors that it knows."""
        code, text = error.status_code or "", str(error)
        return cls(text if text.startswith(code) else f"{code} {text}")


@dataclass(frozen=True)
class Login(CredentialProvider):
    username: str | None
    password: Callable[[], str | None]
    """It is asked at each login, since the passwords of managed services expire."""
    options: str
    """Where the operator sets these two."""
    db: int = 0
    flips_newline: bool = False
    """Filled from a file or a Secret, Redis's password keeps a final newline that ours has lost."""

    def get_credentials(self) -> Any:
        password = self.password() or ""
        if self.flips_newline:
            password = password[:-1] if password.endswith("\n") else f"{password}\n"
        return (self.username, password) if self.username else (password,) if password else ()

    async def get_credentials_async(self) -> Any:
        return self.get_credentials()


class Connection(redis_py.AbstractConnection):
    _transport: asyncio.WriteTransport | None = None

    async def exchange(self, request: list[Bytes], count: int) -> list[Any]:
        """One reply for each of `count` commands. A command's failure is a `ReplyError`."""
        await self.send_packed_command(request, check_health=False)  # type: ignore[arg-type]
        replies: list[Any] = []
        while len(replies) < count:
            try:
                replies.append(await self.read_response())
            except ResponseError as error:
                replies.append(ReplyError.of(error))
            if len(replies) < count:
                replies += self._arrived(count - len(replies))
        return replies

    def _arrived(self, most: int) -> list[Any]:
        """Replies that redis-py's parser holds already. An await for each is costly."""
        parser: Any = self._parser
        replies = list(islice(iter(parser._reader.gets, NOT_ENOUGH_DATA), most))
        if _PLAIN_REPLIES.issuperset(map(type, replies)):
            return replies
        return [ReplyError.of(it) if isinstance(it, RedisError) else it for it in replies]

    async def on_connect_check_health(self, check_health: bool = True) -> None:
        assert self._writer is not None
        self._transport = self._writer.transport
        await super().on_connect_check_health(check_health)

    def abort(self) -> None:
        """A plain close would hold unsent bytes for as long as a hung server takes to read them."""
        if self._transport is not None:
            self._transport.abort()
        self._close()  # type: ignore[no-untyped-call]


class _Unix(Connection, redis_py.UnixDomainSocketConnection):
    pass


class _Tcp(Connection, redis_py.Connection):
    def __init__(self, resolver: Resolver, name: str, **options: Any) -> None:
        super().__init__(**options)
        self._resolver, self._name = resolver, name
        self._socket: socket.socket | None = None

    async def _connect(self) -> None:
        self._socket = await self._resolver.connect(self.host, self.port)
        await super()._connect()  # type: ignore[no-untyped-call]

    def _connection_arguments(self) -> Mapping[str, Any]:
        return {"sock": self._socket, "limit": READ_SIZE}


class _Tls(_Tcp, redis_py.SSLConnection):
    def _connection_arguments(self) -> Mapping[str, Any]:
        return {
            **super()._connection_arguments(),
            "ssl": self.ssl_context.get(),
            "server_hostname": self._name,
            "ssl_handshake_timeout": HANDSHAKE_SECONDS,
        }


def new_connection(
    endpoint: Endpoint, login: Login, resolver: Resolver, tls: dict[str, str] | None, name: str
) -> Connection:
    """Not yet connected. `name` is what the server's certificate must hold, if there is `tls`."""
    host, port = endpoint
    options: dict[str, Any] = {
        "db": login.db,
        "credential_provider": login,
        # Proxies such as twemproxy hang up on HELLO and CLIENT SETINFO.
        "protocol": 2,
        "driver_info": None,
        # The caller limits the whole exchange, which is cheaper than a timer for each reply.
        "socket_timeout": None,
        "socket_connect_timeout": None,
        "socket_read_size": READ_SIZE,
    }
    if not port:
        return _Unix(path=host, **options)
    if tls is None:
        return _Tcp(resolver, name, host=host, port=port, **options)
    options |= tls | {
        # Python's default asks for extensions that many private CAs leave out.
        "ssl_exclude_verify_flags": [ssl.VERIFY_X509_STRICT],
        # With no password given, OpenSSL would ask at the terminal for an encrypted key's.
        "ssl_password": "",
    }
    connection = _Tls(resolver, name, host=host, port=port, **options)
    try:
        connection.ssl_context.get()
    except OSError as error:
        files = ", ".join(sorted(tls))
        raise StoreError(f"cannot load the files for TLS: {error}; check {files}") from None
    return connection


def pack(commands: list[Command]) -> bytes:
    return b"".join(map(hiredis.pack_command, commands))  # type: ignore[arg-type]


def pack_entries(entries: list[Entry], large: list[LargeEntry], expiry: bytes) -> list[Bytes]:
    """A SETEX for each. Unlike `pack`, it copies no block."""
    start = b"*4\r\n$5\r\nSETEX\r\n$%%d\r\n%%b\r\n$%d\r\n%b\r\n$%%d\r\n%%b" % (len(expiry), expiry)
    starts = [start % (len(key), key, len(value), value) for key, value in entries]
    pieces: list[Bytes] = []
    for key, head, body in large:
        starts.append(start % (len(key), key, len(head) + len(body), head))
        pieces += (b"\r\n".join(starts), body)
        starts = [b""]
    return [*pieces, b"\r\n".join([*starts, b""])]
