"""A stream's two directions, as its pump sees them."""

from ..pump import StreamPump
from ..shared import Shared
from .decoding import Decoding
from .direction import SessionCoding
from .encoding import Encoding


class StreamCoder:
    __slots__ = ("_decoding", "_encoding", "decode", "encode")

    def __init__(self, session: SessionCoding, shared: Shared, pump: StreamPump) -> None:
        self._encoding = Encoding(session, shared, pump)
        self._decoding = Decoding(session, shared, pump)
        self.encode, self.decode = self._encoding.advance, self._decoding.advance

    def close(self) -> None:
        self._encoding.close()
        self._decoding.close()
