"""TLS to Redis. The certificate and a name in it are always checked."""

import ssl
from functools import lru_cache
from pathlib import Path

from ..errors import StoreError

_NAME_MISMATCHES = (62, 64)
"""OpenSSL's codes, for a host name and for an IP address."""


def context_for(files: dict[str, str]) -> ssl.SSLContext:
    """A context is slow to make, so it is kept until one of its files is renewed."""
    try:
        stats = [Path(path).stat() for path in files.values() if path]
        return _context(tuple((it.st_ino, it.st_mtime_ns, it.st_size) for it in stats), **files)
    except OSError as error:
        options = ", ".join(sorted(files))
        raise StoreError(f"cannot load the files for TLS: {error}; check {options}") from None


def is_for_another_name(error: Exception) -> bool:
    return isinstance(error, ssl.SSLCertVerificationError) and error.verify_code in _NAME_MISMATCHES


@lru_cache(maxsize=1)
def _context(
    versions: object, ssl_ca_certs: str = "", ssl_certfile: str = "", ssl_keyfile: str = ""
) -> ssl.SSLContext:
    context = ssl.create_default_context()
    # From Python 3.13 the default asks for extensions that many private CAs leave out.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    # Before it, the default would not trust an issuing CA without the root above it.
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    if ssl_ca_certs:
        context.load_verify_locations(ssl_ca_certs)
    if ssl_certfile or ssl_keyfile:
        # With no password given, OpenSSL would ask at the terminal for an encrypted key's.
        context.load_cert_chain(ssl_certfile, ssl_keyfile or None, password="")
    return context
