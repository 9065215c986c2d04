"""A stream's life at one site, as a table. It alone decides between a clean end and a reset.

"The application" is the one at this site. The peer runs the same table for its own.
"""

from enum import Enum, auto
from typing import NamedTuple

from .wire.frame import CUT, FIN, RST

PATIENCE = 10.0
"""Bytes that came before a reset go ahead of it, unless they make no progress for this long."""
LONG_PATIENCE = 600.0
"""The same, if they are all that their writer meant to send."""


class State(Enum):
    OPEN = auto()
    SENT_END = auto()
    """The application has ended its side. The peer's goes on."""
    GOT_END = auto()
    """The application has had the peer's end. Its own side goes on."""
    FINISHING = auto()
    """Both sides have ended. Only the peer's last acknowledgement is due."""

    # The application's connection has failed. What it wrote still goes first, as over TCP.
    SALVAGING = auto()
    """Its last bytes are being read."""
    SALVAGING_WHOLE = auto()
    """The same, where it had ended its side before the failure."""
    LEAVING = auto()
    """They are on their way to the peer, with a reset behind them."""
    LEAVING_WHOLE = auto()

    # The peer's part has failed. What came from it still goes first.
    FLUSHING = auto()
    FLUSHING_WHOLE = auto()

    CLOSED = auto()
    RESET = auto()


class Event(Enum):
    READ_END = auto()
    """A read found the end. After a failed write that proves nothing: the write took the error."""
    READ_CUT = auto()
    """A read found an orderly close that lacks its proof, as TLS without close_notify."""
    READ_FAILED = auto()
    READ_BROKEN = auto()
    """A read failed, for a reason that the peer should hear.

    A last frame cannot carry one. Instead, a Reset follows once all frames are acknowledged.
    """
    WRITE_REFUSED = auto()
    """The connection failed, and had been closed in order from the application's side."""
    WRITE_FAILED = auto()
    END_DELIVERED = auto()
    ALL_ACKNOWLEDGED = auto()
    PEER_FAILED = auto()
    PEER_FAILED_WHOLE = auto()
    """The same, once all that the peer's application wrote has arrived here."""
    FLUSHED = auto()
    """The application's host has all that there was for it."""
    GIVE_UP = auto()


class Step(NamedTuple):
    state: State
    ending: int = 0
    """The flags of a last frame to send to the peer."""


_S, _E = State, Event

_READ_FAILURES = {_E.READ_FAILED: Step(_S.LEAVING, RST), _E.READ_BROKEN: Step(_S.LEAVING)}
_WHILE_READING = {
    _E.READ_CUT: Step(_S.LEAVING_WHOLE, CUT),
    **_READ_FAILURES,
    _E.WRITE_REFUSED: Step(_S.SALVAGING_WHOLE),
    _E.WRITE_FAILED: Step(_S.SALVAGING),
}
_WHILE_RECEIVING = {
    _E.PEER_FAILED: Step(_S.FLUSHING),
    _E.PEER_FAILED_WHOLE: Step(_S.FLUSHING_WHOLE),
    _E.GIVE_UP: Step(_S.RESET),
}
_WITH_NO_CONNECTION = dict.fromkeys(
    (_E.PEER_FAILED, _E.PEER_FAILED_WHOLE, _E.GIVE_UP), Step(_S.RESET)
)
_WITH_NO_PEER = dict.fromkeys(
    (_E.FLUSHED, _E.WRITE_REFUSED, _E.WRITE_FAILED, _E.GIVE_UP), Step(_S.RESET)
)

TRANSITIONS: dict[State, dict[Event, Step]] = {
    _S.OPEN: {
        _E.READ_END: Step(_S.SENT_END, FIN),
        _E.END_DELIVERED: Step(_S.GOT_END),
        **_WHILE_READING,
        **_WHILE_RECEIVING,
    },
    _S.SENT_END: {
        _E.END_DELIVERED: Step(_S.FINISHING),
        _E.WRITE_REFUSED: Step(_S.LEAVING_WHOLE),
        _E.WRITE_FAILED: Step(_S.LEAVING_WHOLE),
        **_WHILE_RECEIVING,
    },
    _S.GOT_END: {
        _E.READ_END: Step(_S.FINISHING, FIN),
        **_WHILE_READING,
        **_WHILE_RECEIVING,
    },
    _S.FINISHING: dict.fromkeys(
        (_E.ALL_ACKNOWLEDGED, _E.PEER_FAILED_WHOLE, _E.GIVE_UP), Step(_S.CLOSED)
    ),
    _S.SALVAGING: {
        _E.READ_END: Step(_S.LEAVING, RST),
        _E.READ_CUT: Step(_S.LEAVING, RST),
        **_READ_FAILURES,
        **_WITH_NO_CONNECTION,
    },
    _S.SALVAGING_WHOLE: {
        _E.READ_END: Step(_S.LEAVING_WHOLE, FIN),
        _E.READ_CUT: Step(_S.LEAVING_WHOLE, CUT),
        **_READ_FAILURES,
        **_WITH_NO_CONNECTION,
    },
    _S.LEAVING: {_E.ALL_ACKNOWLEDGED: Step(_S.RESET), **_WITH_NO_CONNECTION},
    _S.LEAVING_WHOLE: {_E.ALL_ACKNOWLEDGED: Step(_S.RESET), **_WITH_NO_CONNECTION},
    _S.FLUSHING: _WITH_NO_PEER,
    _S.FLUSHING_WHOLE: _WITH_NO_PEER,
    _S.CLOSED: {},
    _S.RESET: {},
}
"""An event that a state does not list changes nothing."""


class Traits(NamedTuple):
    reads: bool = False
    """The application's connection is read."""
    writes: bool = False
    has_peer: bool = True
    clean: bool = False
    """The connection may be closed in order. In any other state, letting it go resets it."""
    patience: float | None = None
    """How long the state may last with no progress."""
    over: bool = False


TRAITS: dict[State, Traits] = {
    _S.OPEN: Traits(reads=True, writes=True),
    _S.SENT_END: Traits(writes=True),
    _S.GOT_END: Traits(reads=True),
    _S.FINISHING: Traits(clean=True),
    _S.SALVAGING: Traits(reads=True, patience=PATIENCE),
    _S.SALVAGING_WHOLE: Traits(reads=True, patience=LONG_PATIENCE),
    _S.LEAVING: Traits(patience=PATIENCE),
    _S.LEAVING_WHOLE: Traits(patience=LONG_PATIENCE),
    _S.FLUSHING: Traits(writes=True, has_peer=False, patience=PATIENCE),
    _S.FLUSHING_WHOLE: Traits(writes=True, has_peer=False, patience=LONG_PATIENCE),
    _S.CLOSED: Traits(has_peer=False, clean=True, over=True),
    _S.RESET: Traits(has_peer=False, over=True),
}
