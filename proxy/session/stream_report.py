"""What the metrics and the log hear about one peer's streams."""

import logging

from ...protocol.stream.stream import Stream
from ...protocol.wire.request import Cause
from ..logs import Throttle
from ..settings.model import Address
from ..stats import INBOUND, PeerStats

log = logging.getLogger(__name__)
_failures = Throttle(log)

_OUTCOMES = {Cause.ABORTED: "reset", Cause.NOT_ALLOWED: "denied", Cause.LINK_LOST: "link_lost"}


class StreamReport:
    def __init__(self, peer: str, stats: PeerStats) -> None:
        self._peer = peer
        self._stats = stats

    def began(self, stream: Stream, forward: str) -> None:
        stats = self._stats.forward(forward)
        stats.active += 1
        stream.sender.counts, stream.receiver.queue.counts = stats.sent, stats.received

    def ended(self, stream: Stream, forward: str) -> None:
        self.explain_passthrough(stream, forward)
        stats, failure = self._stats.forward(forward), stream.failure
        stats.active -= 1
        stats.outcomes[_OUTCOMES.get(failure.cause, "unreachable") if failure else "completed"] += 1
        if failure and failure.cause not in (Cause.ABORTED, Cause.LINK_LOST):
            target = Address(stream.request.host, stream.request.port)
            way = "from" if forward == INBOUND else "through"
            _failures.warning(
                "stream to %s %s %s failed: %s", target, way, self._peer, failure.reason
            )

    def explain_passthrough(self, stream: Stream, forward: str) -> None:
        """Once for each forward."""
        if (
            stream.sender.encrypted
            and not (stats := self._stats.forward(forward)).explained_passthrough
        ):
            stats.explained_passthrough = True
            log.warning(
                "a stream %s is encrypted (TLS or SSH), so nothing can be saved on it. Send plain "
                "traffic, which the link encrypts; for HTTPS, list the host with --intercept, or "
                "use a tls:// target and give the forward a cert and cert-key",
                f"from {self._peer}" if forward == INBOUND else f"on {forward}",
            )
