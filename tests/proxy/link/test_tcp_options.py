import asyncio
import socket

import pytest
import uvloop

from sendonce.proxy.link.tcp_options import TcpOptions


def test_a_socket_that_has_just_closed_is_an_ordinary_error():
    async def run():
        loop, option = asyncio.get_running_loop(), (socket.SOL_SOCKET, socket.SO_KEEPALIVE)
        closed = loop.create_future()

        class Watcher(asyncio.Protocol):
            connection_lost = closed.set_result

        with socket.create_server(("127.0.0.1", 0)) as server:
            transport, _ = await loop.create_connection(Watcher, *server.getsockname())
            tcp = TcpOptions(transport)
            tcp.setsockopt(*option, 1)
            assert any(tcp.getsockopt(*option, 4))
            transport.abort()
            await closed
        for call in (tcp.setsockopt, tcp.getsockopt):
            with pytest.raises(OSError, match="closed"):
                call(*option, 4)

    uvloop.run(run())
