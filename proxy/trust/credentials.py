"""The credentials in force, kept in step with their files and with the settings."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ..settings.model import Settings
from .policy import Policy, Proof
from .watched import Watched

log = logging.getLogger(__name__)


class Credentials:
    def __init__(self, settings: Settings) -> None:
        self._watched = _watch(settings)
        self._reviews: set[Callable[[], None]] = set()

    @property
    def policy(self) -> Policy:
        """A handshake takes this once, so that a reload cannot change the rules halfway."""
        return self._watched.current

    def refresh(self) -> None:
        """Reload if a file has changed. A bad one is logged once, and changes nothing."""
        if self._watched.refresh():
            self._review_links()

    def update(self, settings: Settings) -> None:
        """Adopt new settings, or raise SettingsError and change nothing."""
        self._watched = _watch(settings)
        self._review_links()

    def expiries(self) -> dict[str, float]:
        """When each of `key`, `cert` and `ca` that is in use expires, in Unix time."""
        return dict(self.policy.expiries)

    def still_admits(self, identity: str) -> bool:
        return self.policy.admits(identity)

    @contextmanager
    def guarding(self, proof: Proof, identity: str, cut: Callable[[], None]) -> Iterator[None]:
        """Cut a link if its credential is withdrawn. A peer that has the new one then resumes."""

        def review() -> None:
            if not self.policy.accepts(proof, identity):
                whom = identity or "a peer"
                log.info("cutting the link with %s: its credential must be checked again", whom)
                cut()

        def review_if_listed() -> None:
            # The site closes the links of a peer that was removed, and tells it why.
            if self.still_admits(identity):
                review()

        review()  # The policy may have changed during the handshake.
        self._reviews.add(review_if_listed)
        try:
            yield
        finally:
            self._reviews.discard(review_if_listed)

    def _review_links(self) -> None:
        for review in list(self._reviews):
            review()


def _watch(settings: Settings) -> Watched[Policy]:
    paths = [*settings.key, settings.cert, settings.cert_key, settings.ca, settings.token_file]
    paths += [peer.token_file for peer in settings.peers]
    uses_system_store = settings.role == "connect" and not (settings.key or settings.ca)
    if uses_system_store and (store := os.environ.get("SSL_CERT_FILE")):
        paths.append(Path(store))
    return Watched(filter(None, paths), lambda: Policy(settings))
