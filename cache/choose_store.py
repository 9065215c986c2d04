"""Chooses the kind of store that a URL names."""

from .store import Store
from .url import DiskUrl, Password, parse_url


def store_for(url: str, password: Password = lambda: None, *, guest: bool = False) -> Store:
    """A guest is a command at work on a site's store. It leaves size and ageing to the site."""
    # Imported late, so that a site pays memory only for the library that it uses.
    parsed = parse_url(url)
    if isinstance(parsed, DiskUrl):
        from .disk.store import DiskStore

        return DiskStore(parsed, guest)
    from .redis.store import RedisStore

    return RedisStore(parsed, password, guest)
