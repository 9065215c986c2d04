"""A site on a large disk cache, for docs/caches.md: `python -m tests.cache.disk.measure`.

It needs 16 GiB of free disk, and some minutes.
"""

import asyncio
import random
import tempfile
import time
from contextlib import closing
from pathlib import Path

from sendonce.cache.disk.index import FIRST_KEY, Index, now
from sendonce.cache.store import Changes
from sendonce.protocol.codec.block import Block, name_of
from tests.cache.support import MIB, PEER, guest, size_of
from tests.rig import Pair, noise

GIB, BLOCK, PACK = 1 << 30, 32 << 10, 4 * MIB
SENT = 256 * MIB


async def fill(url, size):
    """With incompressible blocks, through the store."""
    chance = random.Random()
    body = chance.randbytes(BLOCK - 16)
    async with guest(url) as store:
        for _ in range(size // PACK):
            pieces = [chance.randbytes(16) + body for _ in range(PACK // BLOCK)]
            anchors = (b"".join(chance.randbytes(7) + b"\1" for _ in range(16)) for _ in pieces)
            blocks = {name_of(it): Block(name_of(it), it, next(anchors)) for it in pieces}
            await store.write({str(PEER): Changes(blocks)})


def forge_index(folder, size):
    """Adds the rows that so many bytes of blocks would have, and no packs."""
    blocks, packs = size // BLOCK, size // PACK
    counting = "WITH RECURSIVE n (i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i + 1 < ?)"
    any_pack = f"1 + abs(random() % {packs})"
    with closing(Index(folder / "index.sqlite", 16 * MIB)) as index:
        index.script("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
        made = f"SELECT NULL, {PACK}, {PACK // BLOCK}, {now()}, {now()} FROM n"
        index.change(f"{counting} INSERT INTO packs {made}", packs)
        index.change("UPDATE site SET packed = ?", size)
        half = (1 << 63) // blocks  # Added twice, since the whole would overflow.
        name = f"{FIRST_KEY} + i * {half} + i * {half} + abs(random() % {half})"
        rows = f"SELECT {name}, 1, {any_pack}, {PACK // 2}, {BLOCK}, {BLOCK}, random() FROM n"
        index.change(f"{counting} INSERT INTO blocks {rows}", blocks)
        gap = (1 << 59) // (3 * blocks)
        rows = f"SELECT i * {gap} + abs(random() % {gap}), 1, random(), {any_pack} FROM n"
        index.change(f"{counting} INSERT INTO hints {rows}", 3 * blocks)


def measure(label, folder, url):
    """The receiver is on the cache, and the sender has all in memory."""
    index = size_of(folder / "index.sqlite") / MIB
    with Pair(serve=["--cache", url, "--cache-size", "16MiB"], check=False) as pair:
        site, starts = pair.far, []
        for _ in range(3):
            site.kill()
            began = time.monotonic()
            site.start()
            starts.append(time.monotonic() - began)
        pair.settle()
        data, costs = noise(SENT, label), []
        for _ in ("new", "repeat"):
            before = cpu_seconds(site)
            pair.upload(data)
            site.wait_for_metric("sendonce_buffer_used_bytes", 0)
            costs.append((cpu_seconds(site) - before) / SENT * 1e9)
        peak = site.peak_mib()
        assert not site.metric("sendonce_cache_errors_total") + site.metric(
            "sendonce_repairs_total"
        )
    print(
        f"{label:6} index {index:5.0f} MiB, ready in {min(starts):.2f} s, peak {peak:.0f} MiB, "
        f"CPU s/GB: new {costs[0]:.1f}, repeat {costs[1]:.1f}",
        flush=True,
    )


def cpu_seconds(site):
    fields = Path(f"/proc/{site.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / 100


def main():
    for label, real, forged in (
        ("empty", 0, 0),
        ("1 GiB", 1, 0),
        ("10 GiB", 10, 0),
        ("1 TiB", 0, 1024),
    ):
        with tempfile.TemporaryDirectory() as folder:
            url = f"file://{folder}?size=2TiB"
            asyncio.run(fill(url, real * GIB))
            if forged:
                forge_index(Path(folder), forged * GIB)
            measure(label, Path(folder), url)


if __name__ == "__main__":
    main()
