"""Real clients, the servers that they talk to, and what their traffic costs on the link."""

import subprocess
from http.server import BaseHTTPRequestHandler

from tests.rig import dial, environment, wait_until
from tests.rig.net import PATIENCE
from tests.tools import require


def run_tool(tool, *arguments, env=None, check=True):
    done = subprocess.run(
        [require(tool), *map(str, arguments)],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        env=environment(env),
        timeout=PATIENCE,
    )
    assert not (check and done.returncode), done.stderr.decode(errors="replace")
    return done


def curl(*arguments, **options):
    return run_tool("curl", "--disable", "--silent", "--show-error", *arguments, **options)


def wait_for_port(port):
    wait_until(lambda: dial(port).close() is None, what=f"a server on port {port}")


def website(pages):
    """A handler for `Server` that answers GET from a dictionary of paths and bodies."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Length", str(len(pages[self.path])))
            self.end_headers()
            self.wfile.write(pages[self.path])

        def log_message(self, *_):
            pass

    return lambda sock: Handler(sock, sock.getpeername(), None)


def link_cost(site, work):
    """Bytes on a site's links, both ways, while `work` runs and its streams end."""
    before = site.metric("sendonce_link_bytes_total")
    work()
    site.wait_for_metric("sendonce_streams_active", 0)
    return site.metric("sendonce_link_bytes_total") - before


def assert_sent_once(site, size, work):
    """`work` moves `size` new bytes that don't compress. Done again, it costs next to nothing."""
    first, second = link_cost(site, work), link_cost(site, work)
    assert first > size
    assert second < size / 20
