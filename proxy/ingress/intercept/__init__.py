"""Ending the TLS of proxy clients, for the targets that the operator lists."""
