"""Bearer tokens: read them, and find whose one is."""

import hashlib
import hmac
import re
from pathlib import Path

from ..errors import SettingsError
from ..settings.model import Settings
from ..settings.text import read_text

MIN_TOKEN = 16
MAX_TOKEN = 4096
MAX_TOKENS_PER_FILE = 2

_VISIBLE_ASCII = re.compile(r"[!-~]+")
_MAKE_ONE = "make one with `openssl rand -hex 32`"


def read_tokens(path: Path) -> list[str]:
    tokens = [line.strip() for line in read_text(path).splitlines() if line.strip()]
    if not tokens:
        raise SettingsError(f"{path} holds no token: {_MAKE_ONE}")
    if len(tokens) > MAX_TOKENS_PER_FILE:
        raise SettingsError(f"{path} has {len(tokens)} lines: give one token, or two to rotate")
    for token in tokens:
        if not (MIN_TOKEN <= len(token) <= MAX_TOKEN and _VISIBLE_ASCII.fullmatch(token)):
            raise SettingsError(
                f"a token in {path} is not {MIN_TOKEN} to {MAX_TOKEN} ASCII characters"
                f" without spaces: {_MAKE_ONE}"
            )
    return tokens


class Tokens:
    """The tokens that `serve` accepts."""

    def __init__(self, settings: Settings) -> None:
        files = [("", settings.token_file), *((p.name, p.token_file) for p in settings.peers)]
        self._owners: dict[bytes, str] = {}
        for identity, path in files:
            for token in read_tokens(path) if path else ():
                if self._owners.setdefault(_digest(token.encode()), identity) != identity:
                    raise SettingsError(
                        f"the token of peer {identity!r} in {path} is also in another token"
                        " file: give each peer its own"
                    )

    def __bool__(self) -> bool:
        return bool(self._owners)

    def owner(self, token: bytes) -> str | None:
        """The token's identity, found in a time that does not depend on how near a guess is."""
        offered = _digest(token)
        found = None
        for digest, identity in self._owners.items():
            if hmac.compare_digest(digest, offered):
                found = identity
        return found


def _digest(token: bytes) -> bytes:
    return hashlib.sha256(token).digest()
