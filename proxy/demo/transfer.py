"""Send one item through the sites, check what arrives, and read what it cost."""

import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import astuple, dataclass
from typing import Self

from blake3 import blake3
from prometheus_client.samples import Sample

from ..errors import StartError
from .files import PIECE, Item, UnreadableError
from .sites import PATIENCE, Site, Sites


@dataclass(frozen=True)
class Figures:
    """Counts of bytes, from the sending site's metrics."""

    plain: int = 0
    link: int = 0
    reference: int = 0
    delta: int = 0
    compression: int = 0
    unpacking: int = 0

    def __add__(self, other: Self) -> Self:
        return type(self)(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def __sub__(self, other: Self) -> Self:
        return type(self)(*(a - b for a, b in zip(astuple(self), astuple(other), strict=True)))


@dataclass(frozen=True)
class Result:
    label: str
    figures: Figures
    seconds: float
    evicted: bool
    """Whether a cache has had to forget blocks, by the end of this transfer."""


def transfer(sites: Sites, item: Item, advance: Callable[[int], None]) -> Result:
    """Raises UnreadableError if the item is at fault, and StartError if the sites are."""
    before = _figures(_samples_at_rest(sites.near))
    start = time.perf_counter()
    try:
        intact = _carry(sites, item.read(), advance)
    except OSError as error:
        sites.near.check_running()
        sites.far.check_running()
        raise StartError(f"the stream that carried {item.label} broke: {error}") from None
    seconds = time.perf_counter() - start
    if not intact:
        raise StartError(f"{item.label} arrived changed, which is a bug in sendonce; report it")
    after = _samples_at_rest(sites.near)
    evicted = _total(after, "sendonce_cache_evictions_total") > 0
    return Result(item.label, _figures(after) - before, seconds, evicted)


def _carry(sites: Sites, pieces: Iterable[bytes], advance: Callable[[int], None]) -> bool:
    """Whether the digest of what came out is that of what went in."""
    arrived: list[bytes] = []
    receiver = threading.Thread(target=_receive, args=(sites.exit, arrived), daemon=True)
    receiver.start()
    sent, unreadable = blake3(), None
    with socket.create_connection(sites.entrance, PATIENCE) as sock:
        try:
            for piece in _gathered(pieces):
                sock.sendall(piece)
                sent.update(piece)
                advance(len(piece))
        except UnreadableError as error:
            unreadable = error  # The stream still ends properly, so that the next starts afresh.
        sock.shutdown(socket.SHUT_WR)
        sock.settimeout(None)  # A whole window may still be on its way.
        sock.recv(1)
    receiver.join(PATIENCE)
    if unreadable:
        raise unreadable
    return arrived == [sent.digest()]


def _receive(listener: socket.socket, arrived: list[bytes]) -> None:
    # The sender hears of a broken stream too, and reports it.
    with suppress(OSError), listener.accept()[0] as sock:
        digest, buffer = blake3(), memoryview(bytearray(PIECE))
        while count := sock.recv_into(buffer):
            digest.update(buffer[:count])
        arrived.append(digest.digest())


def _gathered(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Large writes, as a copying tool makes, in place of one for each small file and header."""
    held, size = [], 0
    for piece in pieces:
        held.append(piece)
        size += len(piece)
        if size >= PIECE:
            yield b"".join(held)
            held, size = [], 0
    yield b"".join(held)


def _samples_at_rest(site: Site) -> list[Sample]:
    """Savings are counted as frames are acknowledged, so they are whole once the stream is gone."""
    samples: list[Sample] = []

    def at_rest() -> bool:
        samples[:] = site.samples()
        return _total(samples, "sendonce_streams_active") == 0

    site.wait_until(at_rest, "finish its stream")
    return samples


def _figures(samples: list[Sample]) -> Figures:
    return Figures(
        plain=_total(samples, "sendonce_plain_bytes_total", direction="sent"),
        link=_total(samples, "sendonce_link_bytes_total"),
        reference=_total(samples, "sendonce_saved_bytes_total", by="reference"),
        delta=_total(samples, "sendonce_saved_bytes_total", by="delta"),
        compression=_total(samples, "sendonce_saved_bytes_total", by="compression"),
        unpacking=_total(samples, "sendonce_saved_bytes_total", by="unpacking"),
    )


def _total(samples: list[Sample], name: str, **labels: str) -> int:
    named = (sample for sample in samples if sample.name == name)
    return round(sum(sample.value for sample in named if labels.items() <= sample.labels.items()))
