"""Where temporary files go."""

import os
import tempfile

SHARED_MEMORY = "/dev/shm"


def temporary_folder() -> str:
    """The usual folder, or else one that a container can write even when its root is read-only."""
    try:
        return tempfile.gettempdir()
    except FileNotFoundError:
        if os.access(SHARED_MEMORY, os.W_OK):
            return SHARED_MEMORY
        raise OSError("there is no folder for temporary files: mount /tmp, or set TMPDIR") from None
