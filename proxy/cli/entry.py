"""The installed programs. The two halves of `sendonce ssh` start without click, which is slow to
import and would not leave ssh's arguments alone."""

import sys
from functools import partial
from typing import NoReturn

from ..ssh.bootstrap import FAR_COMMAND
from ..ssh.process import run_and_exit


def sendonce() -> NoReturn:
    if sys.argv[1:2] == ["ssh"]:
        _ssh(sys.argv[2:])
    if sys.argv[1:2] == [FAR_COMMAND]:
        from ..ssh import far

        run_and_exit(partial(far.run, sys.argv[2:]))
    from .main import main

    main()


def sendonce_ssh() -> NoReturn:
    _ssh(sys.argv[1:])


def _ssh(arguments: list[str]) -> NoReturn:
    if arguments[:1] in ([], ["-h"], ["--help"]):
        from .main import main

        main(["ssh", *arguments[:1]])
    from ..ssh import near

    run_and_exit(partial(near.run, arguments))
