"""Joins the protocol and the cache to the world: sockets, TLS, settings, commands, metrics."""
