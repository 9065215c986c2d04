"""What a stream asks of the far site, and the ways in which that can fail."""

from enum import IntEnum
from typing import Annotated

from msgspec import Meta, Struct

Host = Annotated[str, Meta(max_length=255)]
Port = Annotated[int, Meta(ge=0, le=65535)]


class Origin(Struct, frozen=True, array_like=True):
    """The two ends of the client's connection, for a PROXY protocol header."""

    client_host: Host
    client_port: Port
    listener_host: Host
    listener_port: Port


class Request(Struct, frozen=True, array_like=True):
    host: Host
    port: Port
    tls: bool = False
    """The far site speaks TLS to the target."""
    lax_close: bool = False
    """A TLS close without close_notify counts as a clean end."""
    dedup: bool = True
    compress: bool = True
    confirm: bool = False
    """The far site says when it has reached the target."""
    origin: Origin | None = None
    """If set, the far site sends the target a PROXY protocol v2 header first."""


class Cause(IntEnum):
    """Why a stream was reset."""

    ABORTED = 0
    NOT_ALLOWED = 1
    REFUSED = 2
    UNREACHABLE = 3
    UNKNOWN_HOST = 4
    TIMED_OUT = 5
    TLS_FAILED = 6
    OVERLOADED = 7
    LINK_LOST = 8
