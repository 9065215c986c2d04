"""Chooses the kind of store that a URL names. A site imports only the one that it uses."""

from .store import Store
from .url import DiskUrl, Password, parse_url
lazy from .disk.store import DiskStore
lazy from .redis.store import RedisStore


def store_for(url: str, password: Password = lambda: None, *, guest: bool = False) -> Store:
    """A guest is a command at work on a site's store. It leaves size and ageing to the site."""
    parsed = parse_url(url)
    if isinstance(parsed, DiskUrl):
        return DiskStore(parsed, guest)
    return RedisStore(parsed, password, guest)
