"""Two small services for the link."""


def blank(size: int, /) -> bytearray:
    """A buffer that the caller fills before it reads. In C, it is not cleared first."""
    return bytearray(size)


def mask(data: memoryview | bytearray, key: bytes, /) -> None:
    """WebSocket masking, in place."""
    if len(key) != 4:
        raise ValueError("a key has four bytes")
    size = len(data)
    keys = (key * (size // 4 + 1))[:size]
    data[:] = (int.from_bytes(data) ^ int.from_bytes(keys)).to_bytes(size)
