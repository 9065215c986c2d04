"""The disk cache that `sendonce ssh` uses when it is given no other."""

import os
from pathlib import Path

SIZE = "2GiB"


def user_cache_folder() -> Path | None:
    """None if the user has no home."""
    homes = (os.environ.get("XDG_CACHE_HOME", ""), os.path.expanduser("~/.cache"))  # noqa: PTH111
    return next((Path(it, "sendonce") for it in homes if it.startswith("/")), None)


def user_cache_url() -> str | None:
    folder = user_cache_folder()
    return None if folder is None else f"{folder.as_uri()}?size={SIZE}"
