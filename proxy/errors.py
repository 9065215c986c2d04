"""Failures that an operator or a client is told about, each in one line."""

from ..protocol.wire.request import Cause

ADVICE_ON_TLS = (
    "For HTTPS through a proxy, list its hosts with --intercept; on a forward, give a cert, a "
    "cert-key and a tls:// target. TLS that starts after a greeting, as PostgreSQL's does, cannot "
    "be opened: there, send the data plain, since the link encrypts it."
)
ADVICE_ON_SSH = "For SSH, run `sendonce ssh` in place of ssh; it needs no site."


class SettingsError(Exception):
    """A bad setting, or a bad file that one names. Exit status 2."""


class StartError(Exception):
    """The site cannot run, as when a port is in use. Exit status 1."""


class LinkError(Exception):
    """A link could not be made or kept."""


class OpenError(Exception):
    """A stream could not reach its target."""

    def __init__(self, cause: Cause, reason: str) -> None:
        super().__init__(reason)
        self.cause = cause
