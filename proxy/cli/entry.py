"""The installed programs. The two halves of `sendonce ssh` start without click, which is slow to
import and would not leave ssh's arguments alone."""

import sys
from functools import partial
from typing import NoReturn

from ..ssh.bootstrap import FAR_COMMAND
from ..ssh.process import run_and_exit
lazy from ..ssh import far, near
lazy from .main import main


def sendonce() -> NoReturn:
    if sys.argv[1:2] == ["ssh"]:
        _ssh(sys.argv[2:])
    if sys.argv[1:2] == [FAR_COMMAND]:
        run_and_exit(partial(far.run, sys.argv[2:]))
    main()


def sendonce_ssh() -> NoReturn:
    _ssh(sys.argv[1:])


def _ssh(arguments: list[str]) -> NoReturn:
    if arguments[:1] in ([], ["-h"], ["--help"]):
        main(["ssh", *arguments[:1]])
    run_and_exit(partial(near.run, arguments))
