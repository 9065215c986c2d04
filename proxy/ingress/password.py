"""The user and password that the SOCKS5 and HTTP proxy listeners ask for."""

import hashlib
import hmac
from pathlib import Path

from ..errors import SettingsError
from ..settings.text import read_secret
from ..trust.watched import Watched

MAX_LENGTH = 255  # SOCKS5 gives each a length of one byte.


class Password:
    def __init__(self, path: Path) -> None:
        self._digest = Watched([path], lambda: _load(path))

    def refresh(self) -> None:
        self._digest.refresh()

    def matches(self, user: bytes, password: bytes) -> bool:
        return hmac.compare_digest(self._digest.current, _digest(user, password))


def _load(path: Path) -> bytes:
    user, _, password = read_secret(path).encode().partition(b":")
    if not (0 < len(user) <= MAX_LENGTH and 0 < len(password) <= MAX_LENGTH):
        raise SettingsError(f"{path} must hold USER:PASSWORD, each of 1 to {MAX_LENGTH} bytes")
    return _digest(user, password)


def _digest(user: bytes, password: bytes) -> bytes:
    """Of a fixed size, so that the time of a comparison reveals no length."""
    return hashlib.sha256(user).digest() + hashlib.sha256(password).digest()
