"""The types that hold bytes."""

Bytes = bytes | bytearray | memoryview
