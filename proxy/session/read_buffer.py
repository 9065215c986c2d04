"""The one buffer that every application's socket is read into, so that idle streams need none."""

from ...protocol.codec import kernel
from ...protocol.wire.limits import MAX_FRAME


class ReadBuffer:
    __slots__ = ("view",)

    def __init__(self) -> None:
        self.view = memoryview(kernel.blank(MAX_FRAME))

    def take(self, size: int) -> memoryview:
        """Its first bytes, to keep. A full buffer is handed over rather than copied."""
        if size < MAX_FRAME:
            return memoryview(self.view[:size].tobytes())
        full, self.view = self.view, memoryview(kernel.blank(MAX_FRAME))
        return full.toreadonly()
