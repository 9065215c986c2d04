"""The half that the user starts in place of ssh."""

import os
from functools import partial
from typing import Any

from . import bootstrap
from .arguments import Invocation, parse, read_settings
from .bootstrap import FarRequest, GreetingFinder
from .process import (
    FAILED,
    STDERR,
    STDIN,
    RunError,
    at_exit,
    become,
    find_ssh,
    let_go,
    say,
    write_all,
)
from .relay import PARTING_TIMEOUT, PATIENCE, Relay, Ssh
from .ssh_config import SshConfig

_INSTALL = "install sendonce there with pip, or name it with --far-path"


def run(arguments: list[str]) -> int:
    """Returns the exit status, unless this process has become plain ssh."""
    invocation = parse(arguments)
    become_plain_ssh = partial(become, program := find_ssh(), [program, *invocation.plain])
    if not invocation.command:
        become_plain_ssh()
    settings = read_settings(invocation.own)
    config = SshConfig(invocation.connecting())
    verbose = settings.get("stats", os.isatty(STDERR) and not config.is_quiet)
    request = _far_request(invocation, config, settings, verbose)
    line = bootstrap.shell_line(far_path := settings.get("far-path", "sendonce"), request)
    if not config.runs_command_on_pipes or len(os.fsencode(line)) > bootstrap.MAX_LINE:
        become_plain_ssh()
    if invocation.has("-n") or config.has_no_stdin:
        let_go(STDIN)

    ssh = Ssh([*config.overrides, *invocation.connecting(), line])
    at_exit(ssh.end)
    from .near_link import carry  # Slow, so it is done while ssh connects.

    relay = Relay(ssh, greeting := GreetingFinder(request.token, bool(request.subsystem)))

    def explain_plain_run() -> None:
        if not config.is_quiet:
            say(_why_nothing_is_saved(invocation.host, far_path, greeting))

    def takes_over() -> bool:
        if (greeting.is_ready or request.subsystem) and relay.claim_stdin():
            return True
        if request.subsystem and not greeting.is_ready:
            raise RunError(f"{invocation.host} was too slow to say that it needs plain ssh")
        explain_plain_run()
        return False

    if not relay.run(takes_over):
        if (status := ssh.process.wait()) in range(FAILED) and not greeting.found:
            explain_plain_run()
        return status
    if not greeting.is_ready:
        # Only sshd can start a subsystem, so that takes a second login. Nothing has run yet.
        explain_plain_run()
        ssh.end(PARTING_TIMEOUT)
        become_plain_ssh()
    write_all(ssh.input, bootstrap.answer(request.token))
    return carry(ssh, config.identity, request, settings)


def _far_request(
    invocation: Invocation, config: SshConfig, settings: dict[str, Any], verbose: bool
) -> FarRequest:
    is_subsystem = invocation.has("-s") or config.wants_subsystem
    return FarRequest(
        bootstrap.new_token(),
        command="" if is_subsystem else invocation.command,
        subsystem=invocation.command if is_subsystem else "",
        cache="none" if settings.get("no-cache") else settings.get("far-cache", ""),
        unpack=settings.get("unpack", ""),
        bwlimit=str(settings.get("bwlimit") or ""),
        verbose="yes" if verbose else "",
    )


def _why_nothing_is_saved(host: str, far_path: str, greeting: GreetingFinder) -> str:
    if greeting.is_ready:
        return f"logging in to {host} took over {PATIENCE:g} s, so this run saves nothing"
    match greeting.check_status:
        case None:
            return (
                f"{host} did not start sendonce, so nothing was saved; if it has a forced command "
                "or a restricted shell, use plain ssh"
            )
        case bootstrap.NO_SUBSYSTEM:
            return f"on {host}, only sshd can start that subsystem, so this is plain ssh"
        case bootstrap.NOT_INSTALLED:
            return f"the shell on {host} cannot find {far_path}, so this is plain ssh; {_INSTALL}"
        case bootstrap.TOO_OLD:
            return f"the sendonce on {host} is too old, so this is plain ssh; upgrade it"
    return (
        f"sendonce fails on {host}, with status {greeting.check_status}, so this is plain ssh; "
        f"run `{far_path} --version` there to see why"
    )
