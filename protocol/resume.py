"""What two sites tell each other after the hellos, so that their streams carry on."""

from dataclasses import dataclass, field

from .buffers import Bytes
from .errors import ProtocolError
from .wire.hello import CREDIT, LONG_SYNC, SIGNATURES
from .wire.limits import MAX_STREAMS
from .wire.messages import Credit, Message, Partial, Positions, Stock, Sync, pack, unpack

MAX_STREAMS_IN_SYNC = 21_000
"""All that one packet holds, and so all that a peer without LONG_SYNC can resume."""
POSITIONS_PER_PACKET = 8192
PARTIALS_PER_PACKET = 1024
# Only a body that was under way is worth naming, and a link has few of those at a time.
MAX_PARTIALS = 4 * PARTIALS_PER_PACKET
MAX_PACKETS = 64


@dataclass(slots=True)
class SyncState:
    """Where one site stands."""

    resumed: bool = False
    last_seen: int = 0
    """The newest stream that it has seen the other site open."""
    positions: list[tuple[int, int]] = field(default_factory=list)
    """Its streams, each with the first frame that it lacks."""
    partials: list[Partial] = field(default_factory=list)
    credit: Credit | None = None
    stock: Stock | None = None

    def packets(self, features: frozenset[str]) -> list[bytes]:
        earlier: list[list[Message]] = []
        positions, partials = self.positions, self.partials[:MAX_PARTIALS]
        if LONG_SYNC in features:
            while partials:
                earlier.append([*partials[:PARTIALS_PER_PACKET]])
                partials = partials[PARTIALS_PER_PACKET:]
            while len(positions) > POSITIONS_PER_PACKET:
                earlier.append([Positions(positions[:POSITIONS_PER_PACKET])])
                positions = positions[POSITIONS_PER_PACKET:]
        last: list[Message] = [it for it in (self.credit, self.stock) if it is not None]
        last.append(Sync(self.resumed, self.last_seen, positions))
        return [pack(messages) for messages in (*earlier, last)]


class SyncReader:
    def __init__(self, features: frozenset[str]) -> None:
        self._features = features
        self._state = SyncState()
        self._packets = 0

    def feed(self, packet: Bytes) -> SyncState | None:
        """The peer's state, once its Sync has come."""
        state, messages = self._state, unpack(packet)
        self._packets += 1
        for message in messages:
            match message:
                case Credit() if CREDIT in self._features:
                    state.credit = message
                case Stock() if SIGNATURES in self._features:
                    state.stock = message
                case Partial() if LONG_SYNC in self._features:
                    state.partials.append(message)
                case Positions() if LONG_SYNC in self._features:
                    state.positions += message.streams
                case Sync() if message is messages[-1]:
                    state.resumed, state.last_seen = message.resumed, message.last_seen
                    state.positions += message.streams
                case _:
                    raise ProtocolError("the hello was not followed by a Sync")
            if len(state.positions) > 2 * MAX_STREAMS or len(state.partials) > MAX_PARTIALS:
                raise ProtocolError("the Sync names more streams or bodies than it may")
        if messages and isinstance(messages[-1], Sync):
            return state
        if self._packets >= MAX_PACKETS:
            raise ProtocolError(f"no Sync came in {MAX_PACKETS} packets")
        return None
