"""Compressed test data, in the forms that it takes on a network."""

import gzip
import io
import random
import tarfile
import zipfile
import zlib
from hashlib import sha256


def prose(size, seed=0):
    """Shrinks about three times, and never repeats itself at length."""
    chance = random.Random(seed)
    words = [chance.randbytes(chance.randint(1, 4)).hex().encode() for _ in range(300)]
    return b" ".join(chance.choices(words, k=size // 5))[:size]


def revised(data):
    """With an early edit, so that nearly all of its compressed form changes, and a later one."""
    middle = len(data) // 2
    return data[:100] + b"an early edit" + data[100:middle] + data[middle + 40 :]


def deflated(data, level=6, wbits=31, strategy=0, flushes=(), memory=8):
    """`flushes` are (offset, mode)."""
    compressor, out, at = zlib.compressobj(level, zlib.DEFLATED, wbits, memory, strategy), b"", 0
    for end, mode in sorted(flushes):
        out += compressor.compress(data[at:end]) + compressor.flush(mode)
        at = end
    return out + compressor.compress(data[at:]) + compressor.flush()


def parts(data, size):
    return [data[at : at + size] for at in range(0, len(data), size)]


def named_gzip(data):
    with gzip.GzipFile("a name.tar", "wb", 9, out := io.BytesIO(), mtime=0) as file:
        file.write(data)
    return out.getvalue()


def many_members(data):
    return b"".join(map(deflated, parts(data, 50_000)))


class _Unseekable(io.BytesIO):
    def seek(self, *_):
        raise OSError


def zipped(data, descriptors=False):
    with zipfile.ZipFile(out := _Unseekable() if descriptors else io.BytesIO(), "w") as archive:
        for number, part in enumerate(parts(data, 30_000)):
            method = zipfile.ZIP_STORED if number == 3 else zipfile.ZIP_DEFLATED
            archive.writestr(zipfile.ZipInfo(f"file-{number}"), part, method)
    return out.getvalue()


def tar_of(files):
    with tarfile.open(fileobj=(out := io.BytesIO()), mode="w") as tar:
        for name, data in files.items():
            (entry := tarfile.TarInfo(name)).size = len(data)
            tar.addfile(entry, io.BytesIO(data))
    return out.getvalue()


def chunked(body, size=8000, first=3):
    head = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nContent-Encoding: gzip\r\n\r\n"
    pieces = body[:first], *parts(body[first:], size), b""
    return head + b"".join(b"%x\r\n%b\r\n" % (len(it), it) for it in pieces)


def http2_frame(kind, flags, stream, payload):
    return len(payload).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + payload


def in_http2_frames(*bodies, size=16384, padding=0, seed=0):
    """The bodies interrupt each other at random. A ping and an extension's frame come between."""
    chance, out = random.Random(seed), [http2_frame(4, 0, 0, b"")]
    before, flags = (bytes([padding]), 8) if padding else (b"", 0)
    waiting = {1 + 2 * number: parts(body, size) for number, body in enumerate(bodies)}
    out += [http2_frame(1, 4, stream, b"\x88") for stream in waiting]
    while waiting:
        stream = chance.choice(list(waiting))
        payload = before + waiting[stream].pop(0) + bytes(padding)
        out.append(http2_frame(0, flags | (not waiting[stream]), stream, payload))
        waiting = {stream: rest for stream, rest in waiting.items() if rest}
    out.insert(len(out) // 2, http2_frame(6, 0, 0, bytes(8)) + http2_frame(16, 0, 0, b"u=1"))
    return b"".join(out)


def interleaved(data, count=3):
    bodies = map(deflated, parts(data, len(data) // count + 1))
    return in_http2_frames(*bodies, seed=len(data))


def as_grpc(data):
    """After an upgrade from HTTP/1."""
    message = b"\1" + len(packed := deflated(data)).to_bytes(4) + packed
    return b"HTTP/1.1 101 Switching Protocols\r\n\r\n" + in_http2_frames(message, padding=16)


def signed_for_s3(body, size=65536):
    """As streaming SigV4 has it, under a Content-Length."""
    line = b"%x;chunk-signature=%b\r\n%b\r\n"
    chunks = [line % (len(it), sha256(it).hexdigest().encode(), it) for it in parts(body, size)]
    return b"".join(chunks) + line % (0, b"0" * 64, b"")


def as_png(data, size=8192):
    def chunk(kind, body):
        return len(body).to_bytes(4) + kind + body + zlib.crc32(kind + body).to_bytes(4)

    image = [chunk(b"IDAT", it) for it in parts(deflated(data, wbits=15), size)]
    return b"".join([b"\x89PNG\r\n\x1a\n", chunk(b"IHDR", bytes(13)), *image, chunk(b"IEND", b"")])


def as_pg_dump(data):
    """Two tables, as `pg_dump -Fc` writes them."""
    out = [b"PGDMP\1\x0e\0\4\x08\1"]
    for table in parts(data, len(data) // 2 + 1):
        pieces = [*parts(deflated(table, wbits=15), 4096), b""]
        out += b"\1\0\7\0\0\0", *(b"\0" + len(it).to_bytes(4, "little") + it for it in pieces)
    return b"".join(out)


FORMS = {
    "HTTP/2": lambda data: in_http2_frames(deflated(data)),
    "HTTP/2, three at once": interleaved,
    "HTTP/2, padded gRPC": as_grpc,
    "HTTP/2, PNG and tar": lambda data: in_http2_frames(
        as_png(data[:200_000]), tar_of({"a.gz": deflated(data[200_000:])}), seed=len(data)
    ),
    "gzip": named_gzip,
    "members": many_members,
    "zlib": lambda data: deflated(data, wbits=15),
    "zip": zipped,
    "zip with descriptors": lambda data: zipped(data, descriptors=True),
    "tar": lambda data: tar_of({"notes": bytes(700), "a.gz": deflated(data), "b": b"end"}),
    "chunked": lambda data: chunked(deflated(data)),
    "S3": lambda data: b"PUT /a HTTP/1.1\r\n\r\n" + signed_for_s3(deflated(data)),
    "S3 in chunks": lambda data: chunked(signed_for_s3(deflated(data)), 50_000, first=50_000),
    "PNG": as_png,
    "pg_dump": as_pg_dump,
    "pg_dump in chunks": lambda data: chunked(as_pg_dump(data)),
    "flushed": lambda data: deflated(
        data, flushes=[(at, zlib.Z_SYNC_FLUSH) for at in range(0, len(data), 20_000)]
    ),
}
