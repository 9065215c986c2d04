"""Where blocks are kept: memory, with Redis or a disk behind it."""
