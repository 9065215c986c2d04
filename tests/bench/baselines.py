"""What sendonce is compared with: rsync, zstd, a plain TLS tunnel, and WANProxy."""

import functools
import re
import shutil
import subprocess
import tempfile
import time
from contextlib import contextmanager

import trustme

from tests.rig import HOST, Process, dial, environment, free_port, wait_until

from . import corpus
from .machine import need

WANPROXY_METHOD = (
    "WANProxy's figures are quoted, not measured in this run: commit 76ca6cc on the same files,"
    " with XCodec, zlib 6, a 1 GB memory cache and no encryption, the better of two runs."
)
WANPROXY_BYTES = {
    "source": 1_031_000,
    "binary": 3_396_000,
    "bundle": 1_722_000,
    "zip": 2_598_000,
    "database": 5_124_000,
    "edits": 3_347_000,
}
RSYNC_OPTIONS = ("-I", "-z", "--no-whole-file")


@functools.cache
def rsync_bytes(workload):
    """Both directions, to bring the old file up to the new one."""
    old, new = corpus.paths(workload)
    with tempfile.TemporaryDirectory() as folder:
        command = [need("rsync"), *RSYNC_OPTIONS, "--stats", new, shutil.copy(old, folder)]
        stats = subprocess.check_output(command, text=True, env=environment({"LC_ALL": "C"}))
    sent, received = re.findall(r"Total bytes (?:sent|received): ([\d,]+)", stats)
    return int(sent.replace(",", "")) + int(received.replace(",", ""))


@functools.cache
def zstd_bytes(workload):
    """The old file, compressed whole."""
    old, _ = corpus.paths(workload)
    return len(subprocess.check_output([need("zstd"), "-3", "--stdout", old]))


def zstd_seconds(data):
    command, start = [need("zstd"), "-3", "--single-thread"], time.perf_counter()
    subprocess.run(command, input=data, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - start


@contextmanager
def tunnel(pair):
    """Two socat processes joined by TLS, leading to the pair's origin. Yields the near port."""
    near, far = free_port(), free_port()
    socat, listen = [need("socat"), "-b262144"], f"bind={HOST},fork,reuseaddr,nodelay"
    pem = pair.folder / "socat.pem"
    certificate = trustme.CA().issue_cert(HOST, key_type=trustme.KeyType.RSA)
    certificate.private_key_and_cert_chain_pem.write_to_path(pem)
    far_end = [f"OPENSSL-LISTEN:{far},{listen},cert={pem},verify=0"]
    near_end = [f"TCP-LISTEN:{near},{listen}", f"OPENSSL:{HOST}:{far},verify=0,nodelay"]
    with (
        Process([*socat, *far_end, f"TCP:{pair.origin.address},nodelay"]),
        Process([*socat, *near_end]),
    ):
        wait_until(lambda: dial(far).close() is None and dial(near).close() is None, what="socat")
        yield near
