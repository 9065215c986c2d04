"""Join the sources: flags beat variables, which beat the file."""

import logging
import socket
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .addresses import parse_peer_address
from .crosscheck import crosscheck
from .model import Peer, Role, Settings
from .options import OPTIONS
from .raw import RawSetting
from .sources import CONFIG_VARIABLE, Source, from_environment, from_file, from_flags
from .text import read_secret

log = logging.getLogger(__name__)

PASSWORD_KEYS = ("cache-password", "cache-password-file")


def load(
    role: Role,
    flags: Mapping[str, object],
    environ: Mapping[str, str],
    config: Path | None = None,
) -> Settings:
    """Read every source afresh. `flags` has only those that were given, by key."""
    if config is None and (named := environ.get(CONFIG_VARIABLE, "").strip()):
        config = RawSetting(named, CONFIG_VARIABLE).path()
    sources = [from_file(config) if config else {}, from_environment(environ), from_flags(flags)]
    chosen = _choose(role, sources)
    fields = {OPTIONS[key].field: OPTIONS[key].kind.read(raw) for key, raw in chosen.items()}
    _fold_shorthands(fields)
    fields.setdefault("name", socket.gethostname())
    settings = Settings(role=role, **fields)
    crosscheck(settings, {key: raw.origin for key, raw in chosen.items()}, config)
    return settings


def _choose(role: Role, sources: list[Source]) -> Source:
    """For each key, the value from the last source that has it. Lists do not add up."""
    chosen: Source = {}
    for source in sources:
        passwords = [source[key] for key in PASSWORD_KEYS if key in source]
        if len(passwords) > 1:
            raise passwords[0].error("a password file is set too; keep one of the two")
        if passwords:
            chosen = {key: raw for key, raw in chosen.items() if key not in PASSWORD_KEYS}
        for key, raw in source.items():
            if OPTIONS[key].suits(role):
                chosen[key] = raw
            else:
                log.warning("%s is only for %s, and is ignored", raw.origin, OPTIONS[key].only)
    return chosen


def _fold_shorthands(fields: dict[str, Any]) -> None:
    """Turn the values that depend on another, or stand for another, into the model's fields."""
    if password_file := fields.get("cache_password_file"):
        fields["cache_password"] = read_secret(password_file)

    peers = {peer.name: peer for peer in fields.get("peers", ())}
    for name in fields.pop("allow_peer", ()):
        peers.setdefault(name, Peer(name))
    fields["peers"] = tuple(peers.values())

    tls = not fields.get("no_tls")
    fields["dial"] = tuple(
        raw.parsed(lambda text: parse_peer_address(text, tls=tls)) for raw in fields.get("dial", ())
    )
