"""Recognises streams that are encrypted, and so never repeat, or that are gzip or zip."""

import re

from ..buffers import Bytes

# Far enough in for protocols that start TLS after a greeting, as PostgreSQL and SMTP do.
SNIFFED_BYTES = 4096

_TLS_HELLO = rb"\x16\x03[\x00-\x04]..[\x01\x02]\x00..\x03[\x00-\x03]"
_ENCRYPTED = re.compile(_TLS_HELLO + rb"|SSH-(?:2\.0|1\.99)-", re.DOTALL)
_PACKED = re.compile(rb"\x1f\x8b\x08|PK\x03\x04")


def starts_encryption(data: Bytes) -> bool:
    return _ENCRYPTED.match(data) is not None


def looks_packed(data: Bytes) -> bool:
    return _PACKED.search(data, 0, SNIFFED_BYTES) is not None
