"""Real clients, the servers that they talk to, and what their traffic costs on the link."""

import hashlib
import io
import json
import subprocess
import zipfile
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler

from tests.rig import HOST, Process, dial, environment, wait_until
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


@contextmanager
def nginx(folder, port, server):
    """`server` is the inside of its one server block."""
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    (config := folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid; error_log stderr; events {{}}\n"
        f"http {{ access_log off; {' '.join(f'{it}_temp_path {folder};' for it in kinds)}\n"
        f"types {{ text/html html; }} server {{ {server} }} }}\n"
    )
    with Process([require("nginx"), "-e", "stderr", "-c", config]):
        wait_for_port(port)
        yield


@contextmanager
def registry(folder, port, **http):
    settings = {
        "version": "0.1",
        "log": {"level": "error"},
        "http": {"addr": f"{HOST}:{port}", **http},
    }
    settings["storage"] = {"filesystem": {"rootdirectory": folder / "registry"}}
    (config := folder / "registry.yml").write_text(json.dumps(settings, default=str))
    with Process([require("docker-registry"), "serve", config]):
        wait_for_port(port)
        yield


def wheel_of(version, data):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as wheel:
        wheel.writestr("sample.py", data)
        info = f"sample-{version}.dist-info"
        wheel.writestr(
            f"{info}/METADATA", f"Metadata-Version: 2.1\nName: sample\nVersion: {version}"
        )
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nTag: py3-none-any")
    return out.getvalue()


def write_image(folder, layer, compress):
    """In the form of skopeo's `dir:` transport."""
    folder.mkdir()

    def blob(kind, data):
        (folder / (digest := hashlib.sha256(data).hexdigest())).write_bytes(data)
        return {"mediaType": f"application/vnd.oci.image.{kind}", "size": len(data)} | {
            "digest": f"sha256:{digest}"
        }

    layers = {"type": "layers", "diff_ids": [f"sha256:{hashlib.sha256(layer).hexdigest()}"]}
    config = json.dumps({"architecture": "amd64", "os": "linux", "rootfs": layers}).encode()
    packed = blob("layer.v1.tar+gzip", compress(layer)) if compress else blob("layer.v1.tar", layer)
    manifest = {"schemaVersion": 2, "config": blob("config.v1+json", config), "layers": [packed]}
    (folder / "manifest.json").write_text(json.dumps(manifest))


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
