"""The credentials in force, kept in step with their files and with the settings."""

import os
from pathlib import Path

from ..settings.model import Settings
from .policy import Policy
from .watched import Watched


class Credentials:
    def __init__(self, settings: Settings) -> None:
        self._watched = _watch(settings)

    @property
    def policy(self) -> Policy:
        """A handshake takes this once, so that a reload cannot change the rules halfway."""
        return self._watched.current

    def refresh(self) -> None:
        """Reload if a file has changed. A bad one is logged once, and changes nothing."""
        self._watched.refresh()

    def update(self, settings: Settings) -> None:
        """Adopt new settings, or raise SettingsError and change nothing."""
        self._watched = _watch(settings)

    def expiries(self) -> dict[str, float]:
        """When each of `key`, `cert` and `ca` that is in use expires, in Unix time."""
        return dict(self.policy.expiries)

    def still_admits(self, identity: str) -> bool:
        return self.policy.admits(identity)


def _watch(settings: Settings) -> Watched[Policy]:
    paths = [*settings.key, settings.cert, settings.cert_key, settings.ca, settings.token_file]
    paths += [peer.token_file for peer in settings.peers]
    uses_system_store = settings.role == "connect" and not (settings.key or settings.ca)
    if uses_system_store and (store := os.environ.get("SSL_CERT_FILE")):
        paths.append(Path(store))
    return Watched(filter(None, paths), lambda: Policy(settings))
