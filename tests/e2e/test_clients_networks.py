"""A link crosses an Ingress that ends TLS, and an outbound proxy."""

import base64
from contextlib import suppress

from tests.rig import HOST, Process, Server, dial, echo, free_port, noise, spawn
from tests.tools import require

from .conversations import MIB, open_echo, ping
from .programs import assert_sent_once, wait_for_port

IDLE_TIMEOUT = 3
INGRESS = """
daemon off;
master_process off;
pid nginx.pid;
events {{}}
http {{
    access_log off;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    uwsgi_temp_path uwsgi;
    scgi_temp_path scgi;
    server {{
        listen {host}:{port} ssl;
        ssl_protocols TLSv1.3;
        ssl_certificate {cert};
        ssl_certificate_key {cert_key};
        proxy_http_version 1.1;
        proxy_set_header Upgrade $http_upgrade;
        proxy_set_header Connection upgrade;
        proxy_read_timeout {idle}s;
        proxy_send_timeout {idle}s;
        location /sendonce {{ proxy_pass http://{host}:{backend}; }}
    }}
    server {{
        listen {host}:{control};
        proxy_read_timeout {longer}s;
        location / {{ proxy_pass http://{silent}; }}
    }}
}}
"""


def say_nothing(sock):
    while sock.recv(4096):
        pass


def test_a_link_through_nginx_saves_and_outlasts_its_idle_timeout(estate):
    nginx, token = require("nginx"), estate.token()
    origin, echoing, silent = estate.origin(), estate.origin(echo), estate.origin(say_nothing)
    ingress, control, port, echo_port = (free_port() for _ in range(4))
    places = {"host": HOST, "port": ingress, "backend": estate.listen, "control": control}
    times = {"idle": IDLE_TIMEOUT, "longer": IDLE_TIMEOUT + 2}
    config = INGRESS.format(**places, **times, **estate.cert("ingress"), silent=silent.address)
    flags = ["-p", estate.folder, "-e", "stderr", "-c", estate.file(config.encode())]
    estate.enter_context(Process([nginx, *flags]))
    estate.serve(no_tls=True, token_file=token, allow=[origin.address, echoing.address])
    wait_for_port(ingress)
    near = estate.connect(
        dial=f"wss://{HOST}:{ingress}/sendonce",
        token_file=token,
        ca=estate.ca(),
        link_timeout=IDLE_TIMEOUT,
        forward=[f"{port}={origin.address}", f"{echo_port}={echoing.address}"],
    )
    near.wait_ready()

    data = noise(2 * MIB)
    assert_sent_once(near, len(data), lambda: origin.download(port, data))
    with open_echo(echo_port) as client, dial(control) as idle:
        # nginx's own clock tells when the link has been idle for longer than it allows.
        idle.sendall(b"GET / HTTP/1.0\r\n\r\n")
        assert b" 504 " in idle.recv(4096)
        ping(client)
    assert near.log.count("link up") == 1


def pump(source, sink):
    with suppress(OSError):
        while data := source.recv(1 << 16):
            sink.sendall(data)


def test_a_link_through_an_outbound_proxy(estate):
    # The name does not resolve, so only the proxy can have made the connection.
    peer, password = "hq.invalid:443", b"Basic " + base64.b64encode(b"me:p@ss-word")

    def tunnel(client):
        head = b""
        while not head.endswith(b"\r\n\r\n") and (piece := client.recv(4096)):
            head += piece
        if not (head.startswith(f"CONNECT {peer} ".encode()) and password in head):
            client.sendall(b"HTTP/1.1 407 No\r\nContent-Length: 0\r\n\r\n")
            return
        with dial(estate.listen) as hub:
            client.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
            spawn(pump, hub, client)
            pump(client, hub)

    key, origin, port = estate.key(), estate.origin(), free_port()
    proxy = estate.enter_context(Server(tunnel))
    estate.serve(key=key, allow=origin.address)
    common = {"key": key, "dial": peer, "log_level": "debug"}
    wrong = estate.connect(**common, via=f"http://me:bad-word@{proxy.address}")
    via = f"http://me:p%40ss-word@{proxy.address}"
    near = estate.connect(**common, via=via, forward=f"{port}={origin.address}")
    near.wait_ready()

    data = noise(MIB)
    assert_sent_once(near, len(data), lambda: origin.upload(port, data))
    wrong.wait_for_log("HTTP 407")
    for site in (wrong, near):
        assert "-word" not in site.log + site.get("/status") + site.get("/metrics")
