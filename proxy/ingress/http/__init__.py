"""The HTTP proxy: CONNECT, and plain http:// requests."""
