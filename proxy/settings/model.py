"""The settings in force, whatever their source."""

from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path
from typing import Literal

Network = IPv4Network | IPv6Network
Role = Literal["serve", "connect"]

MIB = 1 << 20
LINK_PORT = 7443
ADMIN_PORTS: dict[Role, int] = {"serve": 9743, "connect": 9744}


@dataclass(frozen=True)
class Address:
    host: str
    """A name, or an IP address without brackets. To a listener, empty means every address."""
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class PeerAddress:
    """Where `connect` dials."""

    address: Address
    path: str = "/"
    tls: bool = True

    def __str__(self) -> str:
        return f"{'wss' if self.tls else 'ws'}://{self.address}{self.path}"


@dataclass(frozen=True)
class Forward:
    name: str
    listen: Address
    target: Address
    target_tls: bool = False
    peer: str | None = None
    """The name of the peer that dials the target; None if there is only one."""
    dedup: bool = True
    compress: bool = True
    cert: Path | None = None
    """With `cert_key`, ends the client's TLS here."""
    cert_key: Path | None = None
    lax_close: bool = False
    proxy_protocol: bool = False


@dataclass(frozen=True)
class Peer:
    """A peer with a credential of its own: a certificate for this name, or a token."""

    name: str
    allow: tuple[str, ...] | None = None
    """Takes the place of the site's allow list."""
    token_file: Path | None = None


@dataclass(frozen=True)
class Settings:
    role: Role
    name: str
    listen: Address = Address("", LINK_PORT)
    dial: tuple[PeerAddress, ...] = ()
    links: int = 1
    via: str | None = field(default=None, repr=False)
    """The URL of an outbound HTTP proxy for links."""
    congestion_control: str | None = None
    """None is BBR where the kernel allows it."""

    key: tuple[Path, ...] = ()
    """Shared keys: the first is presented, and all are accepted."""
    cert: Path | None = None
    cert_key: Path | None = None
    ca: Path | None = None
    token_file: Path | None = None
    no_tls: bool = False
    peers: tuple[Peer, ...] = ()

    forwards: tuple[Forward, ...] = ()
    socks: Address | None = None
    http_proxy: Address | None = None
    proxy_peer: str | None = None
    proxy_password_file: Path | None = None
    """Holds `USER:PASSWORD` for the SOCKS5 and HTTP proxy listeners."""
    open_proxy: bool = False
    intercept: tuple[str, ...] = ()
    """Rules for the targets whose TLS is ended here, for clients of those listeners."""
    intercept_ca: Path | None = None
    intercept_ca_key: Path | None = None
    allow: tuple[str, ...] = ()
    target_ca: Path | None = None

    # Source ranges for each kind of listener. Empty admits all.
    link_from: tuple[Network, ...] = ()
    clients_from: tuple[Network, ...] = ()
    admin_from: tuple[Network, ...] = ()

    cache: str | None = field(default=None, repr=False)
    cache_password: str | None = field(default=None, repr=False)
    cache_password_file: Path | None = None
    """Where `cache_password` came from, if from a file."""
    cache_size: int = 512 * MIB
    buffer_size: int = 256 * MIB
    bwlimit: float | None = None
    """Bytes a second."""
    compression_level: int | None = None
    unpack: str = "auto"
    threads: int | None = None
    """None follows the bottleneck."""

    admin: Address | None = None
    """None is loopback, on the role's port if that is free."""
    drain_timeout: float = 30
    resume_timeout: float = 60
    link_timeout: float = 15
    """Silence after which a link counts as dead."""
    wait_timeout: float = 30
    """How long a client waits for a link."""
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["text", "json"] = "text"
