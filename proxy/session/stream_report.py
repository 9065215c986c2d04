"""What the metrics and the log hear about one peer's streams."""

import logging

from ...protocol.stream import Stream
from ..errors import ADVICE_ON_SSH, ADVICE_ON_TLS
from ..logs import Throttle
from ..settings.model import Address
from ..stats import INBOUND, PeerStats, Setback
from .outcome import outcome_of

log = logging.getLogger(__name__)
_failures = Throttle(log)


class StreamReport:
    def __init__(self, peer: str, stats: PeerStats) -> None:
        self._peer = peer
        self._stats = stats

    def began(self, stream: Stream, forward: str) -> None:
        stats = self._stats.forward(forward)
        stats.active += 1
        stream.sender.counts, stream.receiver.queue.counts = stats.sent, stats.received
        stream.sender.queue.sniffer.unsaved = stats.unsaved_sent
        stream.receiver.queue.sniffer.unsaved = stats.unsaved_received

    def ended(self, stream: Stream, forward: str) -> None:
        self.explain_passthrough(stream, forward)
        stats = self._stats.forward(forward)
        outcome, reason = outcome_of(stream, target_is_here=forward == INBOUND)
        stats.active -= 1
        stats.outcomes[outcome] += 1
        if outcome != "completed":
            target = Address(stream.request.host, stream.request.port)
            way = "from" if forward == INBOUND else "through"
            text = f"stream to {target} {way} {self._peer} failed: {reason}"
            stats.last_failures[outcome] = Setback(text)
            if outcome not in ("reset", "link_lost"):
                _failures.warning("%s", text)

    def explain_passthrough(self, stream: Stream, forward: str) -> None:
        """Once for each forward."""
        if (
            stream.send_pipeline.encrypted
            and not (stats := self._stats.forward(forward)).explained_passthrough
        ):
            stats.explained_passthrough = True
            log.warning(
                "a stream %s is encrypted (TLS or SSH), so nothing can be saved on it. %s %s",
                f"from {self._peer}" if forward == INBOUND else f"on {forward}",
                ADVICE_ON_TLS,
                ADVICE_ON_SSH,
            )
