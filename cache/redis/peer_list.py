"""The hash that lists a Redis cache's peers. Release 1.0.0 skips the fields about warming."""

from contextlib import suppress

from ..store import Peer


def fields_of(space: str) -> tuple[str, str, str]:
    return space, f"warmed {space}", f"unnamed {space}"


def pack(peer: Peer) -> list[str]:
    """Fields and values in turn."""
    met, warmed, unnamed = fields_of(peer.space)
    parts = [met, f"{peer.seen} {peer.name}"]
    parts += [warmed, f"at {peer.warmed_at}"] if peer.warmed_at else []
    return parts + ([unnamed, "yes"] if peer.warmed_unnamed else [])


def unpack(reply: list[bytes]) -> list[Peer]:
    texts = [it.decode(errors="replace") for it in reply]
    values, peers = dict(zip(texts[::2], texts[1::2], strict=True)), []
    for space, value in values.items():
        (seen, _, name), (_, warmed, unnamed) = value.partition(" "), fields_of(space)
        with suppress(ValueError):
            warmed_at = int(values.get(warmed, "at 0").removeprefix("at "))
            peers.append(Peer(space, name, int(seen), warmed_at, unnamed in values))
    return peers
