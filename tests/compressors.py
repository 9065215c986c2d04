"""The programs that people compress with. Each makes a gzip file with no name in it."""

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


COMPRESSORS = {
    "gzip": _filter("gzip", "-n"),
    "gzip -1": _filter("gzip", "-n", "-1"),
    "pigz": _filter("pigz", "-n"),
    "go": _go,
    "node": _filter("node", "-e", _NODE),
    "libdeflate": _filter("libdeflate-gzip", "-c"),
}
