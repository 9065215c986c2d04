"""Runs each stream's codec: small frames at once, and large ones on worker threads."""
