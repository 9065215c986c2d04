"""The programs that people compress with. Each makes a gzip file with no name in it."""

import hashlib
import json
import subprocess
import tempfile
from pathlib import Path

from tests.tools import require

_GO = """package main

import (
    "compress/gzip"
    "io"
    "os"
)

func main() {
    out := gzip.NewWriter(os.Stdout)
    defer out.Close()
    io.Copy(out, os.Stdin)
}
"""
_NODE = "process.stdin.pipe(require('zlib').createGzip({level: 9})).pipe(process.stdout)"


def _filter(tool, *arguments):
    def run(data):
        command = [require(tool), *arguments]
        return subprocess.run(command, input=data, capture_output=True, check=True).stdout

    return run


def _go(data):
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder, "main.go")).write_text(_GO)
        return _filter("go", "run", str(source))(data)


def _skopeo(data):
    """As it compresses a layer on the way to a registry."""
    digest = f"sha256:{hashlib.sha256(data).hexdigest()}"
    config = json.dumps({"rootfs": {"type": "layers", "diff_ids": [digest]}}).encode()
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder, "from")).mkdir()

        def blob(kind, content):
            (source / (name := hashlib.sha256(content).hexdigest())).write_bytes(content)
            kind = f"application/vnd.oci.image.{kind}"
            return {"mediaType": kind, "size": len(content), "digest": f"sha256:{name}"}

        parts = {"config": blob("config.v1+json", config), "layers": [blob("layer.v1.tar", data)]}
        (source / "manifest.json").write_text(json.dumps({"schemaVersion": 2} | parts))
        copy = "--insecure-policy", "copy", "--dest-compress"
        _filter("skopeo", *copy, f"dir:{source}", f"dir:{folder}/to")(b"")
        files = (it.read_bytes() for it in Path(folder, "to").iterdir())
        return next(it for it in files if it.startswith(b"\x1f\x8b"))


COMPRESSORS = {
    "gzip": _filter("gzip", "-n"),
    "gzip -1": _filter("gzip", "-n", "-1"),
    "pigz": _filter("pigz", "-n"),
    "go": _go,
    "pgzip": _skopeo,
    "node": _filter("node", "-e", _NODE),
    "libdeflate": _filter("libdeflate-gzip", "-c"),
}
