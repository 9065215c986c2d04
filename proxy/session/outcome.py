"""How a stream that has ended is counted, and what the operator is told of it."""

from ...protocol.receive.queue import ACK_BYTES
from ...protocol.stream import Stream
from ...protocol.wire.frame import CUT, RST
from ...protocol.wire.request import Cause

FAREWELL_SIZE = 256
"""What TLS, or HTTP/2 inside it, may still say to an application that has already left."""


def outcome_of(stream: Stream, target_is_here: bool) -> tuple[str, str]:
    """One of `stats.OUTCOMES`, and for a failure its cause and remedy."""
    if stream.failure is None:
        return "completed", ""
    match stream.failure:
        case Cause.NOT_ALLOWED, reason:
            return "denied", reason
        case Cause.LINK_LOST, reason:
            return "link_lost", f"{reason}; streams outlast only an outage within --resume-timeout"
        case Cause.ABORTED, "":
            return _judge_reset(stream, target_is_here)
        case Cause.ABORTED, reason:
            return "reset", f"{reason}; see both sites' logs"
    return "unreachable", stream.failure.reason


def _judge_reset(stream: Stream, target_is_here: bool) -> tuple[str, str]:
    """Many programs leave untidily once they have everything, above all with TLS."""
    here, there = stream.ending, stream.receiver.queue.ending
    target, client = (here, there) if target_is_here else (there, here)
    if target == RST:
        return "reset", "the target reset the connection; see its log"
    encrypted = stream.send_pipeline.encrypted
    # A peer's reset takes the place of an acknowledgement that it had put off, or owed for a cut.
    all_sent = here == CUT or stream.unacknowledged < ACK_BYTES
    all_delivered = stream.receiver.queue.lost <= (FAREWELL_SIZE if encrypted else 0)
    # Over plain TCP, a client's end may be only a half-close, and its reset is meant.
    client_is_done = client == CUT or (client and (encrypted or stream.request.tls))
    if (target or client_is_done) and all_sent and all_delivered:
        return "completed", ""
    if target and not client:
        return "reset", "the target closed before it had taken everything; see its log"
    return "reset", "the client left before the end; if that is not meant, check its time limits"
