"""The counters of a real pair add up, and their labels stay bounded."""

import socket

import pytest

from tests.rig import HOST, Pair, dial, free_port, noise, read_exactly, wait_until

SIZE = 8 << 20


def books(site, direction):
    """Plain bytes, link bytes, and saved bytes by means."""
    figures = dict.fromkeys(("plain", "link", "reference", "delta", "compression", "unpacking"), 0)
    for sample in site.samples():
        kind = sample.name.removeprefix("sendonce_").removesuffix("_bytes_total")
        if kind in ("plain", "link", "saved") and sample.labels["direction"] == direction:
            figures[sample.labels.get("by", kind)] += sample.value
    return figures


def edited(data):
    changed = bytearray(data)
    for at in range(0, len(changed), 20_000):
        changed[at : at + 4] = b"edit"
    return bytes(changed)


def test_the_books_balance_on_new_changed_and_repeated_data():
    new, text = noise(SIZE), noise(SIZE // 2, seed=1).hex().encode()
    transfers = [(new, "link"), (edited(new), "delta"), (new, "reference"), (text, "compression")]
    records = [new[at : at + 128] for at in range(0, SIZE, 128)]
    # Neighbours swap places, so the deltas are many short copies.
    swapped = b"".join(records[number ^ 1] for number in range(len(records)))
    transfers.append((swapped, "delta"))
    with Pair() as pair:
        ends = [(pair.near, "sent"), (pair.far, "received")]
        for data, main_part in transfers:
            before = [books(*end) for end in ends]
            pair.upload(data)
            for site, _ in ends:
                site.wait_for_metric("sendonce_streams_active", 0)
            for end, earlier in zip(ends, before, strict=True):
                change = {name: now - earlier[name] for name, now in books(*end).items()}
                plain = change.pop("plain")
                assert plain == len(data) + 8  # The origin's ticket.
                assert sum(change.values()) == pytest.approx(plain, rel=0.02), change
                assert change[main_part] > 0.4 * plain, change

        carried = pair.carried()
        for site, _ in ends:
            assert site.metric("sendonce_link_bytes_total") == pytest.approx(carried, rel=0.02)
            ratio = pytest.approx(len(transfers) * SIZE / carried, rel=0.02)
            assert site.metric("sendonce_dedup_ratio") == ratio
            assert site.status()["ratio"] == ratio


def test_encrypted_traffic_is_counted_and_explained():
    hello = bytes.fromhex("1603010200010001fc0303") + noise(506)
    records = b"".join(b"\x17\x03\x03\x40\x00" + noise(1 << 14, seed) for seed in range(128))
    with Pair() as pair:
        pair.origin.handler = lambda sock: read_exactly(sock, len(hello + records))
        with pair.dial() as sock:
            sock.sendall(hello + records)
            assert sock.recv(1) == b""
        pair.near.wait_for_metric("sendonce_passed_through_bytes_total", lambda n: n > len(records))
        assert [hint["reason"] for hint in pair.near.status()["hints"]] == ["encrypted"]


def test_new_uuids_and_socks_targets_add_no_series():
    socks = free_port()

    def ask_for(port):
        """A target outside the allow list, which the far site refuses without dialling."""
        with dial(socks) as sock:
            sock.sendall(b"\x05\x01\x00")
            read_exactly(sock, 2)
            sock.sendall(b"\x05\x01\x00\x01" + socket.inet_aton(HOST) + port.to_bytes(2))
            assert read_exactly(sock, 2)[1] != 0

    def series():
        samples = pair.near.samples() + pair.far.samples()
        return sorted((sample.name, sorted(sample.labels.items())) for sample in samples)

    def peer_uuids():
        return [peer["uuid"] for peer in pair.far.status()["peers"]]

    with Pair(connect=["--name", "branch", "--socks", f"{HOST}:{socks}"]) as pair:
        first = series()
        for _ in range(2):
            pair.near.restart()
            wait_until(lambda: pair.near.status()["uuid"] in peer_uuids())
            for _ in range(5):
                ask_for(free_port())
            assert series() == first
        pair.near.wait_for_metric("sendonce_streams_total", 5, outcome="denied")
