"""Workloads made from a fixed seed. Each returns an old version and a new one."""

import io
import random
import sqlite3
import tarfile
from contextlib import closing


def database():
    """A SQLite file of 400,000 rows, before and after 1% of them change."""
    rng = random.Random(1)
    words = [rng.randbytes(rng.randint(2, 5)).hex() for _ in range(5000)]
    rows = ((n, rng.randrange(10**6), " ".join(rng.choices(words, k=14))) for n in range(400_000))
    with closing(sqlite3.connect(":memory:")) as db:
        db.execute("create table orders(id integer primary key, cents integer, note text)")
        db.executemany("insert into orders values (?, ?, ?)", rows)
        db.commit()
        old = db.serialize()
        changes = [(rng.randrange(10**6), n) for n in rng.sample(range(400_000), 4000)]
        db.executemany("update orders set cents = ? where id = ?", changes)
        db.commit()
        return old, db.serialize()


def edits():
    """64 MiB of random bytes, before and after 100 edits that each insert 100 new bytes."""
    rng = random.Random(2)
    old = rng.randbytes(64 << 20)
    new = bytearray(old)
    for at in sorted(rng.sample(range(len(old)), 100), reverse=True):
        new[at : at + rng.randrange(200)] = rng.randbytes(100)
    return old, bytes(new)


def csv_dump():
    """300,000 rows of CSV, before and after 1% change, 0.1% go and 0.1% are inserted."""
    rng, count = random.Random(3), 300_000
    words = _vocabulary(rng)

    def row(number, note=None):
        day = f"2024-{rng.randint(1, 12):02}-{rng.randint(1, 28):02}"
        note = note or " ".join(rng.choices(words, k=10))
        return f"{number},{day},{rng.randrange(10**6) / 100},{note}\n"

    old = [row(number) for number in range(count)]
    new = old.copy()
    for at in rng.sample(range(count), count // 100):
        new[at] = row(at, note=old[at].rstrip().rpartition(",")[2])
    for at in rng.sample(range(count), count // 1000):
        new[at] = ""
    for at in rng.sample(range(count), count // 1000):
        new[at] += row(count + at)
    return "".join(old).encode(), "".join(new).encode()


def small_files():
    """A tar of 3,000 text files of about 1 to 16 kB, and the same files in another order."""
    rng = random.Random(4)
    words = _vocabulary(rng)
    files = [
        (f"notes/{number}.txt", " ".join(rng.choices(words, k=rng.randint(125, 2000))).encode())
        for number in range(3000)
    ]
    return _tar(files), _tar(rng.sample(files, len(files)))


def _vocabulary(rng):
    return [rng.randbytes(rng.randint(2, 5)).hex() for _ in range(5000)]


def _tar(files):
    out = io.BytesIO()
    with tarfile.open(fileobj=out, mode="w", format=tarfile.GNU_FORMAT) as tar:
        for name, data in files:
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            tar.addfile(entry, io.BytesIO(data))
    return out.getvalue()
