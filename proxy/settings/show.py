"""The settings in force as a TOML file, with secrets hidden."""

import json
import re
from collections.abc import Mapping

from .model import ADMIN_PORTS, Forward, Settings
from .options import OPTIONS, Option


def show(settings: Settings) -> str:
    lines = [f"# Settings in force for `sendonce {settings.role}`"]
    for option in OPTIONS.values():
        if option.suits(settings.role) and option.key not in ("forward", "peer"):
            lines += _setting(option, settings)
    for forward in settings.forwards:
        lines += _table("forward", forward.name, _forward_keys(forward))
    for peer in settings.peers:
        lines += _table("peer", peer.name, {"allow": peer.allow, "token-file": peer.token_file})
    return "\n".join(lines)


def _setting(option: Option, settings: Settings) -> list[str]:
    value = getattr(settings, option.field, None)
    if option.key == "cache-password" and settings.cache_password_file:
        return []
    if value is None and option.key == "admin":
        return [f"# admin is 127.0.0.1:{ADMIN_PORTS[settings.role]}, if that is free"]
    if value is None and option.key in ("compression-level", "congestion-control", "threads"):
        return [f'{option.key} = "auto"']
    if value is None or (value == () and option.key != "allow"):
        return []
    shown = tuple(map(option.kind.show, value)) if option.kind.many else option.kind.show(value)
    return [f"{option.key} = {_toml(shown)}"]


def _forward_keys(forward: Forward) -> dict[str, object]:
    return {
        "listen": forward.listen,
        "target": f"{'tls://' if forward.target_tls else ''}{forward.target}",
        "peer": forward.peer,
        "dedup": forward.dedup,
        "compress": forward.compress,
        "cert": forward.cert,
        "cert-key": forward.cert_key,
        "lax-close": forward.lax_close,
        "proxy-protocol": forward.proxy_protocol,
    }


def _table(kind: str, name: str, keys: Mapping[str, object]) -> list[str]:
    quoted = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _toml(name)
    entries = [f"{key} = {_toml(value)}" for key, value in keys.items() if value is not None]
    return ["", f"[{kind}.{quoted}]", *entries]


def _toml(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value if isinstance(value, int) else str(value), ensure_ascii=False)
