"""How a cache fails. Every message is one line, free of secrets."""


class CacheError(Exception):
    """The cache cannot be used as configured, and waiting will not help."""


class StoreError(Exception):
    """The store failed just now, and may recover."""


class StoreAbsentError(StoreError):
    """The store cannot be reached or does not answer yet, as when it is still starting."""


class StoreFullError(StoreError):
    """The store refuses writes, but still answers reads."""
