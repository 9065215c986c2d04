"""Names that one live process at a time can hold, in a network namespace.

They are Linux's abstract Unix sockets: no file is left, and the kernel frees a name however its
holder ends. On other systems, no name can be held.
"""

import socket
import sys
from contextlib import suppress


def hold(name: str) -> socket.socket | None:
    """The name is this process's until the socket closes. None if it cannot be had."""
    if sys.platform == "linux":
        with suppress(OSError), _new_socket() as sock:
            sock.bind(_address(name))
            return sock.dup()
    return None


def is_held(name: str) -> bool:
    with suppress(OSError), _new_socket() as sock:
        sock.connect(_address(name))
        return True
    return False


def _new_socket() -> socket.socket:
    return socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)


def _address(name: str) -> str:
    return f"\0sendonce/{name}"
