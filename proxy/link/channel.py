"""What a link needs of the thing that carries its packets: a WebSocket, or the pipes of ssh."""

from typing import Protocol

CLOSED = "the connection closed"


class Channel(Protocol):
    """Whole packets, in order, to and from a peer that has been authenticated."""

    identity: str
    """The name that the peer's own credential proves. It is empty for a shared key or token."""
    remote: str
    """The peer's address, for logs."""
    dialled: bool
    congestion_control: str | None

    async def receive(self) -> bytes:
        """Raises LinkError once it has closed, and ProtocolError if what came is no packet."""

    async def send(self, packet: bytes) -> None:
        """Does not wait for the peer. Once the channel has closed, the packet is dropped."""

    async def drain(self) -> None:
        """Waits until all that was sent has left. Whatever waits in a buffer delays all streams."""

    def limit_queue(self, size: int) -> None:
        """Asks the kernel to hold no more than this many unsent bytes."""

    def wire_size(self, size: int, outgoing: bool) -> int:
        """What a packet of this size takes on the network, as far as is known here."""

    def cause_of_death(self, now: float, timeout: float) -> str | None:
        """None, unless it has closed unnoticed, or nothing at all has arrived for `timeout`."""

    def abort(self) -> None: ...
