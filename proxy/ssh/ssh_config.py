"""What ssh's configuration makes of a command line. ssh itself is asked, with -G."""

import subprocess
lazy from hashlib import blake2b

from .process import environment, find_ssh

TIMEOUT = 30.0


class SshConfig:
    def __init__(self, connecting: list[str]) -> None:
        try:
            asked = subprocess.run(
                [find_ssh(), "-G", *connecting],
                env=environment(),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                timeout=TIMEOUT,
                check=True,
            )
            lines = asked.stdout.decode(errors="replace").splitlines()
        except OSError, subprocess.SubprocessError:
            lines = []  # Plain ssh will meet the same trouble, and explain it.
        self._values = dict(line.partition(" ")[::2] for line in lines)

    @property
    def runs_command_on_pipes(self) -> bool:
        return (
            "hostname" in self._values
            and self._get("requesttty") not in ("true", "yes", "force")
            and self._values.get("sessiontype") != "none"
            and self._get("forkafterauthentication") != "yes"
            and not self._get("remotecommand")
        )

    @property
    def has_no_stdin(self) -> bool:
        return self._get("stdinnull") == "yes"

    @property
    def wants_subsystem(self) -> bool:
        return self._get("sessiontype") == "subsystem"

    @property
    def overrides(self) -> list[str]:
        """Options that leave those two to the halves. Older versions of ssh do not know them."""
        return [
            *(["-oStdinNull=no"] if self.has_no_stdin else []),
            *(["-oSessionType=default"] if self.wants_subsystem else []),
        ]

    @property
    def is_quiet(self) -> bool:
        return self._get("loglevel") in ("QUIET", "SILENT")

    @property
    def identity(self) -> str:
        """Whom ssh logs in to. The far half cannot choose this, so it decides whose blocks it gets.

        One address can be different hosts behind different jump hosts, so the route is part of it.
        """
        name, port = f"{self._get('user')}@{self._get('hostname')}", self._get("port")
        name += "" if port == "22" else f":{port}"
        # A proxy command may hold %n, the name that was typed, and may hold a password.
        command = self._get("proxycommand").replace("%n", self._get("host"))
        if any(route := [self._get("proxyjump"), self._get("hostkeyalias"), command]):
            name += "/" + blake2b("\n".join(route).encode(), digest_size=8).hexdigest()
        return name

    def _get(self, key: str) -> str:
        value = self._values.get(key, "")
        return "" if value == "none" else value
