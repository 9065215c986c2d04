"""The server and the client of the tests. Pods are given this file's text to run.

Every path is a file of random bytes that follow from that path, so a client can check each byte
of a transfer of any size. It uses the standard library alone.
"""

import random
import select
import ssl
import sys
import threading
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

MIB = 1 << 20
DEFAULT_MIB = 32
TIMEOUT = 120
MOST_SECONDS = 1200


def size_in_mib(url):
    """As in /name?8."""
    return int(urlsplit(url).query or DEFAULT_MIB)


def contents(url):
    source = random.Random(urlsplit(url).path)
    return (source.randbytes(MIB) for _ in range(size_in_mib(url)))


class Files(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Length", str(size_in_mib(self.path) * MIB))
        self.end_headers()
        for piece in contents(self.path):
            self.wfile.write(piece)


def serve(certificate, key):
    plain, secure = (ThreadingHTTPServer(("", port), Files) for port in (8080, 8443))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    secure.socket = context.wrap_socket(secure.socket, True, do_handshake_on_connect=False)
    threading.Thread(target=secure.serve_forever).start()
    plain.serve_forever()


def check(url):
    with urllib.request.urlopen(url, timeout=TIMEOUT) as reply:
        for piece in contents(url):
            assert reply.read(MIB) == piece, f"{url} came wrong or short"


def fetch(*urls):
    """All at once."""
    with ThreadPoolExecutor(len(urls)) as threads:
        list(threads.map(check, urls))


def keep_fetching(site):
    """Small files, new and repeated, until stdin ends. Prints a line on each."""
    deadline, number = time.monotonic() + MOST_SECONDS, 0
    while not select.select([sys.stdin], [], [], 0.2)[0]:
        assert time.monotonic() < deadline, "nobody stopped the requests"
        number += 1
        try:
            check(f"{site}/{deadline}-{number // 3}?1")
            print("ok", flush=True)
        except Exception as error:
            print(time.strftime("%X"), repr(error), flush=True)


def show(url):
    with urllib.request.urlopen(url, timeout=TIMEOUT) as reply:
        print(reply.read().decode())


if __name__ == "__main__":
    commands = {each.__name__: each for each in (serve, fetch, keep_fetching, show)}
    commands[sys.argv[1]](*sys.argv[2:])
