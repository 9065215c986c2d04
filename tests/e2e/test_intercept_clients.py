"""Real clients, given only the proxy and their line of the recipe, save on HTTPS."""

import json
import os
import re
import subprocess
import sys
from functools import partial
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.compressors import COMPRESSORS
from tests.packed import deflated, prose, revised, tar_of
from tests.rig import HOST, free_port, noise, run, wait_until
from tests.tools import require

from .conversations import MIB
from .estate import Estate
from .programs import link_cost, nginx, registry, run_tool, wheel_of, write_image

RECIPE = (Path(__file__).parents[2] / "docs" / "https.md").read_text().split("```sh\n")[2]
# Go sends nothing for localhost to a proxy. Only the far site needs to know this name.
NAME = "mirror.internal"
RESOLVER = f"""
from ipaddress import ip_address
from sendonce.proxy import egress
async def resolve(request, resolver):
    return [ip_address("{HOST}")]
egress._resolve = resolve
"""
VERSIONS = ("1.0.0", "1.0.1")


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    with Estate(folder := tmp_path_factory.mktemp("clients")) as estate:
        assert run("authority", folder / "ca.pem", "*.internal").returncode == 0
        both, proxy = {"key": estate.key(), "unpack": "always"}, free_port()
        far = estate.serve({"preamble": RESOLVER}, allow=f"{NAME}:*", target_ca=estate.ca(), **both)
        listed = {"intercept": "*.internal:*", "intercept_ca": folder / "ca.pem"}
        near = estate.connect(http_proxy=proxy, **listed, **both)
        near.wait_ready()
        yield SimpleNamespace(estate=estate, near=near, proxy=proxy, **estate.cert(NAME))
        far.check()
        near.check()


@pytest.fixture
def client(sites, tmp_path):
    """Runs a program after the recipe's lines for all clients, and the one for `setting`."""

    def run_client(program, *arguments, setting=None, trusting=True):
        lines = RECIPE.split("```")[0].replace("3128", str(sites.proxy)).splitlines()
        (own,) = [it for it in lines if re.search(rf"# {setting or program}\b", it)]
        script = [it for it in lines if "#" not in it] + [own] * trusting + ['exec "$@"']
        bare = ["-i", f"PATH={os.environ['PATH']}", f"HOME={tmp_path}"]
        shell = ["sh", "-ec", "\n".join([f"cd {sites.estate.folder}", *script]), "sh"]
        return run_tool("env", *bare, *shell, require(program), *arguments, check=trusting)

    return run_client


@pytest.fixture
def web(sites, tmp_path):
    """The URL of nginx, which serves `tmp_path` and speaks HTTP/2."""
    port = free_port()
    server = f"listen {HOST}:{port} ssl http2; ssl_protocols TLSv1.2 TLSv1.3; root {tmp_path};"
    server += f"ssl_certificate {sites.cert}; ssl_certificate_key {sites.cert_key};"
    with nginx(tmp_path, port, f"{server} dav_methods PUT; client_max_body_size 0;"):
        yield f"https://{NAME}:{port}"


def versions(seed):
    return dict(zip(VERSIONS, (old := prose(3 * MIB, seed), revised(old)), strict=True))


def assert_saved(sites, fetch, factor=10):
    """`fetch(version, attempt)` for the first version, the same again, and the next."""
    first, again, changed = (
        link_cost(sites.near, partial(fetch, version, attempt))
        for attempt, version in enumerate([VERSIONS[0], *VERSIONS])
    )
    assert first > MIB / 2 and again < first / 20 and changed < first / factor


@pytest.mark.parametrize(("http", "pack"), [("1.1", bytes), ("2", bytes), ("2", deflated)])
def test_curl_downloads(sites, client, web, tmp_path, http, pack):
    plain = versions(f"curl {http} {pack.__name__}")
    for version, data in (contents := {it: pack(data) for it, data in plain.items()}).items():
        (tmp_path / version).write_bytes(data)

    def fetch(version, _):
        done = client("curl", "-fsS", f"--http{http}", "-w%{http_version}", f"{web}/{version}")
        intact = done.stdout == contents[version] + http.encode()
        assert intact

    assert_saved(sites, fetch)


@pytest.mark.parametrize("http", ["1.1", "2"])
def test_curl_uploads(sites, client, web, tmp_path, http):
    old = noise(3 * MIB, f"upload {http}")
    contents = dict(zip(VERSIONS, (old, old[:MIB] + b"changed" + old[MIB + 7 :]), strict=True))

    def send(version, attempt):
        (file := tmp_path / version).write_bytes(contents[version])
        client("curl", "-fsS", f"--http{http}", "-T", file, f"{web}/put-{attempt}")
        intact = (tmp_path / f"put-{attempt}").read_bytes() == contents[version]
        assert intact

    assert_saved(sites, send)


def test_pip(sites, client, web, tmp_path):
    (index := tmp_path / "simple/sample").mkdir(parents=True)
    names = {version: f"sample-{version}-py3-none-any.whl" for version in VERSIONS}
    for version, data in versions("pip over https").items():
        (index / names[version]).write_bytes(wheel_of(version, data))
    (index / "index.html").write_text("".join(f'<a href="{it}">{it}</a>' for it in names.values()))

    def download(version, attempt):
        alone = ["--no-cache-dir", "--disable-pip-version-check", f"--index-url={web}/simple"]
        into = tmp_path / f"into-{attempt}"
        arguments = ["-m", "pip", "download", *alone, "-d", into, f"sample=={version}"]
        # This keeps the pip.conf of the machine out of it.
        client("env", f"PIP_CONFIG_FILE={os.devnull}", sys.executable, *arguments, setting="pip")
        intact = (into / names[version]).read_bytes() == (index / names[version]).read_bytes()
        assert intact

    assert_saved(sites, download)


def test_npm(sites, client, web, tmp_path):
    alone = ["--no-audit", "--no-update-notifier", f"--registry={web}"]
    for version, data in (contents := versions("npm over https")).items():
        (folder := tmp_path / version).mkdir()
        (folder / "package.json").write_text(json.dumps({"name": "sample", "version": version}))
        (folder / "index.js").write_bytes(data)
        client("npm", "pack", folder, *alone, f"--pack-destination={tmp_path}")
    listed = {
        it: {"name": "sample", "version": it, "dist": {"tarball": f"{web}/sample-{it}.tgz"}}
        for it in VERSIONS
    }
    (tmp_path / "sample").write_text(json.dumps({"name": "sample", "versions": listed}))

    def install(version, attempt):
        into = tmp_path / f"into-{attempt}"
        client(
            "npm",
            "install",
            *alone,
            f"--prefix={into}",
            f"--cache={into}/cache",
            f"sample@{version}",
        )
        intact = (into / "node_modules/sample/index.js").read_bytes() == contents[version]
        assert intact

    assert_saved(sites, install)


def git_server(repository, context):
    """The smart protocol, which makes a new pack for each clone."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            self.answer("advertisement", b"001e# service=git-upload-pack\n0000", "--advertise-refs")

        def do_POST(self):
            self.answer("result", b"")

        def answer(self, kind, start, *options):
            asked = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            command = [require("git"), "upload-pack", "--stateless-rpc", *options, repository]
            body = start + subprocess.run(command, input=asked, capture_output=True).stdout
            self.send_response(200)
            self.send_header("Content-Type", f"application/x-git-upload-pack-{kind}")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    def serve(sock):
        with context.wrap_socket(sock.dup(), server_side=True) as secured:
            Handler(secured, sock.getpeername(), None)

    return serve


def test_git(sites, client, tmp_path):
    client("git", "init", "-q", source := tmp_path / "source")
    git = partial(client, "git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@test")
    for version, changed in zip(VERSIONS, (range(100), (7, 50)), strict=True):
        for number in changed:
            (source / f"{number}.txt").write_bytes(prose(30_000, f"{version} {number}"))
        git("add", ".")
        git("commit", "-qm", version)
        git("branch", version)
    server = sites.estate.origin(git_server(source, sites.estate.server_context(NAME)))

    def clone(version, attempt):
        url, into = f"https://{NAME}:{server.port}/source", tmp_path / f"into-{attempt}"
        client("git", "clone", "-q", "--single-branch", "--branch", version, url, into)
        assert (into / "7.txt").read_bytes() == prose(30_000, f"{version} 7")

    assert_saved(sites, clone, factor=5)


def test_skopeo_pulls_a_changed_gzipped_layer(sites, client, tmp_path):
    """skopeo checks each layer's digest."""
    port = free_port()
    copy = ["skopeo", "--insecure-policy", "copy"]

    def pull(tag, attempt):
        client(*copy, f"docker://{NAME}:{port}/app:{tag}", f"dir:{tmp_path}/pulled-{attempt}")

    with registry(tmp_path, port, tls={"certificate": sites.cert, "key": sites.cert_key}):
        for tag, data in versions("skopeo over https").items():
            write_image(image := tmp_path / tag, tar_of({"app": data}), COMPRESSORS["go"])
            there = f"docker://{HOST}:{port}/app:{tag}"
            run_tool(*copy, "--dest-tls-verify=false", f"dir:{image}", there)
        before = sites.near.metric("sendonce_saved_bytes_total", by="unpacking")
        assert_saved(sites, pull)
    assert sites.near.metric("sendonce_saved_bytes_total", by="unpacking") > before + MIB / 4


GRPC_ECHO = """
import sys, grpc
from concurrent.futures import ThreadPoolExecutor
host, name, key, cert, ca = *sys.argv[1:3], *(open(it, "rb").read() for it in sys.argv[3:])
methods = {"Echo": grpc.stream_stream_rpc_method_handler(lambda asked, _: asked)}
server = grpc.server(ThreadPoolExecutor(), [grpc.method_handlers_generic_handler("Test", methods)])
port = server.add_secure_port(f"{host}:0", grpc.ssl_server_credentials([(key, cert)]))
server.start()
with grpc.secure_channel(f"{name}:{port}", grpc.ssl_channel_credentials(ca)) as channel:
    messages = [bytes([it]) * 100_000 for it in range(20)]
    print(list(channel.stream_stream("/Test/Echo")(iter(messages), timeout=30)) == messages)
server.stop(0).wait()
"""


def test_grpc(sites, client):
    arguments = ["-c", GRPC_ECHO, HOST, NAME, sites.cert_key, sites.cert, "ca.crt"]
    assert client(sys.executable, *arguments, setting="pip").stdout == b"True\n"


@pytest.mark.parametrize(
    "command",
    [
        "curl {url}",
        "git ls-remote {url}",
        "npm view --no-update-notifier --fetch-retries=0 --registry={url} sample",
        "skopeo inspect docker://{target}/app",
    ],
    ids=lambda command: command.split()[0],
)
def test_a_client_without_the_authority_draws_a_hint(sites, client, web, command):
    target = web.removeprefix("https://")
    assert client(*command.format(url=web, target=target).split(), trusting=False).returncode

    def hint():
        return next((it for it in sites.near.status()["hints"] if target in it["text"]), None)

    assert wait_until(hint, 10)["reason"] == "intercept_rejected"
    assert "trust the authority of --intercept-ca" in hint()["text"]
