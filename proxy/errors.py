"""Failures that an operator or a client is told about, each in one line."""

from ..protocol.wire.request import Cause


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
