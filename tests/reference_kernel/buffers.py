"""Buffers for reading into."""


def blank(size: int, /) -> bytearray:
    """A buffer that the caller fills before it reads. In C, it is not cleared first."""
    return bytearray(size)
