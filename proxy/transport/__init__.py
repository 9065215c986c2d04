"""Connections to applications, over TCP, TLS or memory, and the sockets that accept them."""
