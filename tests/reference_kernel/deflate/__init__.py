"""Deflate data (RFC 1951): inflated, described, and made again. This is the wire format's model."""
