"""Deduplication inside gzip, zip and zlib data, which the receiver makes again bit for bit."""
