"""Plain bytes to frames and back: blocks, references, deltas and compression."""
