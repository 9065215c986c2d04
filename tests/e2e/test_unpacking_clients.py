"""Real clients fetch a second version of something compressed, and it costs a small part of it."""

import json
import sys

import pytest

from tests.compressors import COMPRESSORS
from tests.packed import prose, revised, tar_of
from tests.rig import HOST, Pair, free_port

from .conversations import MIB
from .programs import (
    curl,
    link_cost,
    nginx,
    registry,
    run_tool,
    website,
    wheel_of,
    write_image,
)


def versions(seed):
    return {"1.0.0": (old := prose(3 * MIB, seed)), "1.0.1": revised(old)}


@pytest.fixture
def pages():
    return {}


@pytest.fixture
def server_port():
    return free_port()


@pytest.fixture
def near_port():
    return free_port()


@pytest.fixture
def pair(pages, server_port, near_port):
    serve, connect = (
        [f"--allow={HOST}:{server_port}"],
        [f"--forward={near_port}={HOST}:{server_port}"],
    )
    with Pair(website(pages), serve, connect, both=["--unpack", "always"]) as pair:
        yield pair


def assert_second_is_saved(pair, fetch, factor=20):
    first, second = (link_cost(pair.near, lambda it=it: fetch(it)) for it in ("1.0.0", "1.0.1"))
    assert first > MIB // 2 and second < first / factor
    assert pair.near.metric("sendonce_saved_bytes_total", by="unpacking") > first / 2


@pytest.mark.parametrize("by", ["go", "skopeo"])
def test_skopeo_and_a_registry(pair, server_port, near_port, tmp_path, by):
    """skopeo checks each layer's digest."""

    def copy(source, destination):
        loose = ["--src-tls-verify=false", "--dest-tls-verify=false"]
        run_tool("skopeo", "--insecure-policy", "copy", *loose, source, destination)

    def pull(tag):
        copy(f"docker://{HOST}:{near_port}/app:{tag}", f"dir:{tmp_path}/pulled-{tag}")

    with registry(tmp_path, server_port):
        for tag, data in versions(by).items():
            write_image(tmp_path / tag, tar_of({"app": data}), COMPRESSORS.get(by))
            copy(f"dir:{tmp_path}/{tag}", f"docker://{HOST}:{server_port}/app:{tag}")
        assert_second_is_saved(pair, pull)


def test_npm(pair, pages, tmp_path):
    home = {"HOME": tmp_path, "npm_config_update_notifier": "false"}
    source = f"--registry=http://{HOST}:{pair.port}"
    for version, data in (contents := versions("npm")).items():
        (folder := tmp_path / version).mkdir()
        (folder / "package.json").write_text(json.dumps({"name": "sample", "version": version}))
        (folder / "index.js").write_bytes(data)
        run_tool("npm", "pack", folder, source, f"--pack-destination={tmp_path}", env=home)
        pages[f"/{version}.tgz"] = (tmp_path / f"sample-{version}.tgz").read_bytes()

    def install(version):
        url, prefix = f"http://{HOST}:{pair.port}/{version}.tgz", tmp_path / f"into-{version}"
        run_tool("npm", "install", "--no-audit", source, f"--prefix={prefix}", url, env=home)
        intact = (prefix / "node_modules/sample/index.js").read_bytes() == contents[version]
        assert intact

    assert_second_is_saved(pair, install)


def test_pip(pair, pages, tmp_path):
    for version, data in versions("pip").items():
        pages[f"/sample-{version}-py3-none-any.whl"] = wheel_of(version, data)

    def download(version):
        name = f"sample-{version}-py3-none-any.whl"
        alone = ["--isolated", "--no-index", "--no-cache-dir", "--disable-pip-version-check"]
        url = f"http://{HOST}:{pair.port}/{name}"
        run_tool(sys.executable, "-m", "pip", "download", *alone, "-d", tmp_path, url)
        intact = (tmp_path / name).read_bytes() == pages[f"/{name}"]
        assert intact

    assert_second_is_saved(pair, download)


def test_curl_from_nginx_that_compresses_on_the_fly(pair, server_port, near_port, tmp_path):
    for version, data in (contents := versions("nginx")).items():
        (tmp_path / version).write_bytes(data)

    def fetch(version):
        reply = curl("--compressed", "--include", f"http://{HOST}:{near_port}/{version}").stdout
        head, _, body = reply.partition(b"\r\n\r\n")
        intact = body == contents[version]
        assert intact and b"chunked" in head and b"gzip" in head

    server = f"listen {HOST}:{server_port}; root {tmp_path}; gzip on; gzip_types *;"
    with nginx(tmp_path, server_port, server):
        assert_second_is_saved(pair, fetch, factor=10)
