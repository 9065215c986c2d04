import asyncio
import base64
import ssl
from contextlib import asynccontextmanager, suppress

import pytest
import trustme

from sendonce.proxy.link import dial
from tests.proxy.trust.kit import LOOPBACK, Files, dialling, echo, failure, on_uvloop, serving
from tests.rig.net import free_port


@pytest.fixture
def files(tmp_path):
    return Files(tmp_path)


@asynccontextmanager
async def listening(handle, context=None):
    async def run(reader, writer):
        try:
            with suppress(OSError, asyncio.CancelledError):
                await handle(reader, writer)
        finally:
            writer.close()

    server = await asyncio.start_server(run, LOOPBACK, 0, ssl=context)
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        server.close()


async def relay(reader, writer, port):
    async def copy(source, sink):
        try:
            while (data := await source.read(65536)) and not sink.is_closing():
                sink.write(data)
        finally:
            sink.close()

    far_reader, far_writer = await asyncio.open_connection(LOOPBACK, port)
    await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (b"HTTP/1.1 302 Found\r\nLocation: /elsewhere\r\n", "redirects are not followed"),
        (b"HTTP/1.1 404 Not Found\r\n", "host and path"),
        (b"HTTP/1.1 503 Unavailable\r\n", "Ingress cannot reach"),
        (b"HTTP/1.1 403 Blocked\r\nServer: filter\r\n", 'HTTP 403 "Blocked" from "filter"'),
        (b"HTTP/1.1 401 Not TOKEN\r\n", 'HTTP 401 "Not [secret]"'),
        (b"HTTP/1.1 200 OK\r\n", "WebSocket upgrades"),
        (b"HTTP/1.1 101 Switching\r\n", "not a WebSocket upgrade"),
        (b"SSH-2.0-OpenSSH\r\n", "not a WebSocket upgrade"),
    ],
)
@on_uvloop
async def test_other_answers_are_explained(files, answer, words):
    requests, token = [], files.token()
    answer = answer.replace(b"TOKEN", token.read_bytes().strip())

    async def reply(reader, writer):
        requests.append(await reader.readuntil(b"\r\n\r\n"))
        writer.write(answer + b"\r\n")
        await reader.read()

    async with listening(reply) as port:
        assert words in await failure(port, tls=False, token_file=token)
    assert len(requests) == 1


@on_uvloop
async def test_a_silent_peer_times_out(files, monkeypatch):
    monkeypatch.setattr(dial, "DIAL_TIMEOUT", 0.1)
    async with listening(lambda reader, _: reader.read()) as port:
        assert "no answer in time" in await failure(port, key=(files.key(),))


@on_uvloop
async def test_through_an_ingress_that_ends_tls(files):
    token = files.token()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    files.authority.issue_cert("localhost").configure_cert(context)
    async with (
        serving(no_tls=True, token_file=token) as hub,
        listening(lambda reader, writer: relay(reader, writer, hub.port), context) as port,
    ):
        mine = {"host": "localhost", "path": "/link", "ca": files.ca()}
        async with dialling(port, **mine, token_file=token) as connection:
            await echo(connection)
        assert "401" in await failure(port, **mine, token_file=files.token())
        assert len(hub.admitted) == 1


@on_uvloop
async def test_a_link_without_tls_is_tunnelled_too_and_the_proxy_is_not_sent_its_token(files):
    token, asked = files.token(), []

    async def tunnel(reader, writer):
        asked.append(await reader.readuntil(b"\r\n\r\n"))
        writer.write(b"HTTP/1.0 200 OK\r\nContent-Length: 5\r\n\r\n")
        await relay(reader, writer, hub.port)

    async with serving(no_tls=True, token_file=token) as hub, listening(tunnel) as port:
        mine = {"tls": False, "token_file": token, "via": f"http://{LOOPBACK}:{port}"}
        async with dialling(hub.port, **mine) as connection:
            await echo(connection)
    target = f"{LOOPBACK}:{hub.port}"
    assert asked == [f"CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n\r\n".encode()]


@on_uvloop
async def test_an_outbound_proxy_that_is_absent_or_is_none(files):
    async def greet(_, writer):
        writer.write(b"SSH-2.0-OpenSSH\r\n")

    key = (files.key(),)
    async with listening(greet) as port:
        assert "did not answer in HTTP" in await failure(
            1, key=key, via=f"http://{LOOPBACK}:{port}"
        )
    via = f"http://{LOOPBACK}:{free_port()}"
    assert "cannot reach the outbound proxy" in await failure(1, key=key, via=via)


@on_uvloop
async def test_through_an_outbound_proxy(files):
    key = (files.key(),)

    async def tunnel(reader, writer):
        request = await reader.readuntil(b"\r\n\r\n")
        if not request.startswith(b"CONNECT %s:%d " % (LOOPBACK.encode(), hub.port)):
            writer.write(b"HTTP/1.1 403 Forbidden\r\n\r\n")
        elif base64.b64encode(b"me:p@ss") not in request:
            writer.write(b"HTTP/1.1 407 Who\r\n\r\n")
        else:
            writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
            await relay(reader, writer, hub.port)

    async with serving(key=key) as hub, listening(tunnel) as port:
        via = f"http://me:p%40ss@{LOOPBACK}:{port}"
        assert await hub.identities(key=key, via=via) == ("", "")
        assert "same --key" in await hub.refusal(key=(files.key(),), via=via)
        assert "proxy answered HTTP 403" in await failure(port, key=key, via=via)
        reason = await hub.refusal(key=key, via=f"http://me:hunter2@{LOOPBACK}:{port}")
        assert "refused the login" in reason
        assert "hunter2" not in reason


@pytest.mark.parametrize(
    ("login", "answer", "words"),
    [
        ("", b'407 Who\r\nProxy-Authenticate: Basic realm="x"', '407 "Who", and so wants cred'),
        ("me:hunter2@", b"407 Not hunter2", '407 "Not [secret]", and so refused the login'),
        ("me:hunter2@", b"407 \r\nProxy-Authenticate: NTLM, Basic", "refused the login"),
        ("me:hunter2@", b"407 \r\nProxy-Authenticate: Negotiate", 'asks for "Negotiate"'),
        ("", b"403 Category: tunnels", '403 "Category: tunnels"; check that it may CONNECT'),
        ("", b"503 No DNS", '503 "No DNS"; check that it can reach the peer'),
        ("", b"", "hung up without an answer"),
    ],
)
@on_uvloop
async def test_what_an_outbound_proxy_said_is_reported(files, login, answer, words):
    async def refuse(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(answer and b"HTTP/1.1 %s\r\n\r\n" % answer)

    async with listening(refuse) as port:
        assert words in await failure(1, key=(files.key(),), via=f"http://{login}{LOOPBACK}:{port}")


@pytest.mark.parametrize("credential", ["key", "token_file"])
@on_uvloop
async def test_a_proxy_that_inspects_tls_is_named_by_its_certificate(files, credential):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    trustme.CA(organization_name="Inspector").issue_cert(LOOPBACK).configure_cert(context)

    async def tunnel(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
        await relay(reader, writer, inspector)

    async with (
        listening(lambda reader, _: reader.read(), context) as inspector,
        listening(tunnel) as port,
    ):
        mine = {credential: (files.key(),) if credential == "key" else files.token()}
        reason = await failure(1, **mine, via=f"http://{LOOPBACK}:{port}")
    assert "O=Inspector" in reason and "inspects TLS" in reason and "wrong" not in reason


@on_uvloop
async def test_a_hang_up_is_not_followed_by_a_second_request(files):
    requests = []

    async def hang_up(reader, _):
        requests.append(await reader.readuntil(b"\r\n\r\n"))

    async with listening(hang_up) as port:
        assert "it hung up" in await failure(port, tls=False, token_file=files.token())
    assert len(requests) == 1
