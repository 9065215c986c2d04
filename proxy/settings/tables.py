"""Forwards and peers: the settings that have keys of their own."""

import re

from ..trust.allow import AllowList
from .addresses import parse_listener, parse_target
from .given import Given
from .model import Forward, Peer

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
# A variable holds several forwards. Each starts with `[HOST:]PORT=`, as no option does.
_BETWEEN_FORWARDS = re.compile(r"[\s,]+(?=(?:[^\s,=]*:)?[0-9]+=)")


def read_forwards(given: Given) -> tuple[Forward, ...]:
    """From `[forward.NAME]` tables, or from strings as `--forward` takes them."""
    if isinstance(given.value, dict) and not isinstance(given.value.get("target"), str):
        return tuple(_forward(given.part(body, name), name) for name, body in given.value.items())
    forwards: list[Forward] = []
    for item in given.items():
        if isinstance(item.value, dict):
            forwards.append(_forward(item))
        else:
            forwards += [_forward(item.part(each)) for each in _BETWEEN_FORWARDS.split(item.text())]
    return tuple(forwards)


def read_peers(given: Given) -> tuple[Peer, ...]:
    if not isinstance(given.value, dict):
        raise given.error("takes [peer.NAME] tables; to say where connect dials, use dial")
    peers = []
    for name, body in given.value.items():
        keys = given.part(body, name).table(PEER_KEYS)
        allow = read_rules(keys["allow"]) if "allow" in keys else None
        token_file = keys["token-file"].path() if "token-file" in keys else None
        peers.append(Peer(read_name(given.part(name)), allow, token_file))
    return tuple(peers)


def read_rules(given: Given) -> tuple[str, ...]:
    rules = given.words()
    for rule in rules:
        rule.parsed(lambda text: AllowList([text]))
    return tuple(rule.text() for rule in rules)


def read_name(given: Given) -> str:
    name = given.text()
    # Persian, Indic scripts and emoji are spelled with the two zero-width joiners.
    if not re.sub("[\u200c\u200d]", "", name).isprintable():
        raise given.error(f"{name!r} has a character that cannot be printed; remove it")
    if len(name.encode()) > MAX_NAME:
        raise given.error(f"a name has at most {MAX_NAME} bytes; shorten it")
    return name


def _forward(given: Given, name: str | None = None) -> Forward:
    if not isinstance(given.value, dict):
        given = given.part(_as_table(given))
    keys = given.table(FORWARD_KEYS)
    for key, example in (("listen", "8080"), ("target", '"files.internal:80"')):
        if key not in keys:
            raise given.error(f"has no {key}; add one, as in {key} = {example}")
    if ("cert" in keys) != ("cert-key" in keys):
        raise given.error("cert and cert-key go together; give both")
    listen = keys["listen"].parsed(parse_listener)
    target, target_tls = keys["target"].parsed(parse_target)
    switches = {key.replace("-", "_"): keys[key].boolean() for key in _SWITCHES if key in keys}
    return Forward(
        name=read_name(keys.get("name") or given.part(name or str(listen))),
        listen=listen,
        target=target,
        target_tls=target_tls,
        peer=read_name(keys["peer"]) if "peer" in keys else None,
        cert=keys["cert"].path() if "cert" in keys else None,
        cert_key=keys["cert-key"].path() if "cert-key" in keys else None,
        **switches,
    )


def _as_table(given: Given) -> dict[str, object]:
    """Spell out `LISTEN=TARGET[,KEY=VALUE][,SWITCH][,no-SWITCH]`."""
    route, *options = (part.strip() for part in given.text().split(","))
    listen, equals, target = route.partition("=")
    if not equals:
        raise given.error(f"{route!r} is not [HOST:]PORT=TARGET, as in 8080=files.internal:80")
    table: dict[str, object] = {"listen": listen, "target": target}
    for option in filter(None, options):
        key, equals, value = option.partition("=")
        if not equals:
            key, value = key.removeprefix("no-"), "false" if key.startswith("no-") else "true"
            if key in FORWARD_KEYS and key not in _SWITCHES:
                raise given.error(f"{key} needs a value; write {key}=VALUE")
        if key in table:
            raise given.error(f"{key} is set twice; keep one")
        table[key] = value
    return table
