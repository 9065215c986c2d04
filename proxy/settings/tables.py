"""Forwards and peers: the settings that have keys of their own."""

import re

from .addresses import parse_listener, parse_target
from .model import Forward, Peer
from .raw import RawSetting, nearest, usual_spelling
from .rules import parse_rule

FORWARD_KEYS = (
    "listen",
    "target",
    "name",
    "peer",
    "dedup",
    "compress",
    "cert",
    "cert-key",
    "lax-close",
    "proxy-protocol",
)
PEER_KEYS = ("allow", "token-file")
MAX_NAME = 255

_SWITCHES = ("dedup", "compress", "lax-close", "proxy-protocol")
# What may follow a comma in the one-line form, as its help spells it.
_OPTIONS = (
    "name=NAME",
    "peer=NAME",
    "no-dedup",
    "no-compress",
    "cert=FILE",
    "cert-key=FILE",
    "lax-close",
    "proxy-protocol",
)
# A variable holds several forwards. Each starts with `[HOST:]PORT=`, as no option does.
_BETWEEN_FORWARDS = re.compile(r"[\s,]+(?=(?:[^\s,=]*:)?[0-9]+=)")


def read_forwards(raw: RawSetting) -> tuple[Forward, ...]:
    """From `[forward.NAME]` tables, or from strings as `--forward` takes them."""
    if isinstance(raw.value, dict) and not isinstance(raw.value.get("target"), str):
        return tuple(_forward(raw.inner(body, name), name) for name, body in raw.value.items())
    forwards: list[Forward] = []
    for item in raw.items():
        if isinstance(item.value, dict):
            forwards.append(_forward(item))
        else:
            forwards += [
                _forward(item.inner(each)) for each in _BETWEEN_FORWARDS.split(item.text())
            ]
    return tuple(forwards)


def read_peers(raw: RawSetting) -> tuple[Peer, ...]:
    if not isinstance(raw.value, dict):
        raise raw.error("takes [peer.NAME] tables; to say where connect dials, use dial")
    peers = []
    for name, body in raw.value.items():
        keys = raw.inner(body, name).table(PEER_KEYS, ("peer", name))
        allow = read_rules(keys["allow"]) if "allow" in keys else None
        token_file = keys["token-file"].path() if "token-file" in keys else None
        peers.append(Peer(read_name(raw.inner(name)), allow, token_file))
    return tuple(peers)


def read_rules(raw: RawSetting) -> tuple[str, ...]:
    rules = raw.words()
    for rule in rules:
        rule.parsed(parse_rule)
    return tuple(rule.text() for rule in rules)


def read_name(raw: RawSetting) -> str:
    name = raw.text()
    # Persian, Indic scripts and emoji are spelled with the two zero-width joiners.
    if not re.sub("[\u200c\u200d]", "", name).isprintable():
        raise raw.error(f"{name!r} has a character that cannot be printed; remove it")
    if len(name.encode()) > MAX_NAME:
        raise raw.error(f"a name has at most {MAX_NAME} bytes; shorten it")
    return name


def _forward(raw: RawSetting, name: str | None = None) -> Forward:
    if not isinstance(raw.value, dict):
        raw = raw.inner(_as_table(raw))
    keys = raw.table(FORWARD_KEYS, ("forward", name) if name else None)
    for key, example in (("listen", "8080"), ("target", '"files.internal:80"')):
        if key not in keys:
            raise raw.error(f"has no {key}; add one, as in {key} = {example}")
    if ("cert" in keys) != ("cert-key" in keys):
        raise raw.error("cert and cert-key go together; give both")
    listen = keys["listen"].parsed(parse_listener)
    target, target_tls = keys["target"].parsed(parse_target)
    switches = {key.replace("-", "_"): keys[key].boolean() for key in _SWITCHES if key in keys}
    return Forward(
        name=read_name(keys.get("name") or raw.inner(name or str(listen))),
        listen=listen,
        target=target,
        target_tls=target_tls,
        peer=read_name(keys["peer"]) if "peer" in keys else None,
        cert=keys["cert"].path() if "cert" in keys else None,
        cert_key=keys["cert-key"].path() if "cert-key" in keys else None,
        **switches,
    )


def _as_table(raw: RawSetting) -> dict[str, object]:
    """Spell out `LISTEN=TARGET[,KEY=VALUE][,SWITCH][,no-SWITCH]`."""
    route, *options = (part.strip() for part in raw.text().split(","))
    listen, equals, target = route.partition("=")
    if not equals:
        raise raw.error(f"{route!r} is not [HOST:]PORT=TARGET, as in 8080=files.internal:80")
    table: dict[str, object] = {"listen": listen, "target": target}
    for option in filter(None, options):
        key, value = _read_option(raw, option)
        if key in table:
            raise raw.error(f"{key} is set twice; keep one")
        table[key] = value
    return table


def _read_option(raw: RawSetting, option: str) -> tuple[str, str]:
    """The key and value that a table would have for it."""
    spelled, equals, value = option.partition("=")
    key = usual_spelling(spelled)
    if equals and key in FORWARD_KEYS:
        return key, value
    if not equals and (switch := key.removeprefix("no-")) in _SWITCHES:
        return switch, "true" if switch == key else "false"
    spellings = {it.partition("=")[0]: it for it in _OPTIONS}
    if "=" in spellings.get(key, ""):
        raise raw.error(f"{key} needs a value; write {spellings[key]}")
    if equals and key.removeprefix("no-") in _SWITCHES:
        raise raw.error(f"{key} takes no value; write it alone")
    near = nearest(key, [*spellings, *_SWITCHES])
    fix = f"did you mean {spellings.get(near, near)!r}?" if near else f"use {', '.join(_OPTIONS)}"
    raise raw.error(f"unknown option {spelled!r}; {fix}")
