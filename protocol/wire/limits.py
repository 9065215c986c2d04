"""Constants of the wire format. A peer that passes one has its link closed."""

KIB = 1 << 10
MIB = 1 << 20

VERSIONS = (1,)

MIN_BLOCK = 16 * KIB
MAX_BLOCK = 128 * KIB

MAX_FRAME = 1 * MIB
"""Plain bytes."""
MAX_SEGMENTS = 128
MAX_SOURCES = 32
"""Blocks that one delta may copy from."""
MAX_REFERENCES = 256
"""Distinct blocks that one frame may name."""
MAX_RECIPE = 1 * MIB
MAX_BODY = MAX_FRAME + 64 * KIB

WINDOW = 32 * KIB
"""How far back a match in deflate data can reach."""
MAX_PLAIN = 4 * MIB
"""What one frame's deflate data may inflate to."""
MAX_DESCRIPTION = 2 * MIB
MAX_INNER_BODIES = 5
MAX_RUNS = 4096
MAX_HOLES = 2048
MAX_TRACKS = 256
MAX_LAYOUT = 1 * MIB

PIECE = 512
"""The bytes of a block that one signature stands for."""
MAX_OFFERS = 32
"""Unanswered, on one link."""
MAX_OFFERED = 256
"""Blocks in one offer."""
MAX_OFFERED_ANCHORS = 1024
MAX_SIGNED = 256
"""Blocks in the answer to one offer."""
MAX_SIGNATURES = 64 * KIB
"""Bytes of signatures in it."""

MAX_SLICE = 256 * KIB
MAX_PACKET = 320 * KIB
"""One WebSocket message."""
MAX_MESSAGES = 1024
"""In one packet."""

MAX_PROTOCOLS = 16
"""That one StartTls offers."""
MAX_PROTOCOL_NAME = 64

MAX_STREAMS = 16384
"""That one site has opened on one link."""
MAX_WINDOW = 128 * MIB
"""Also the window that a stream starts with."""
FRAME_COST = 1 * KIB
"""What a frame costs beyond its plain bytes: in credit, and about as much in memory."""
SMALL_FRAME = 1 * KIB
"""Plain bytes that a stream with nothing unacknowledged may send without credit."""
MAX_FRAMES_IN_FLIGHT = 4096
"""For one stream."""
MAX_REPAIRS = 4
"""Requests for one frame, each time that it is sent."""
