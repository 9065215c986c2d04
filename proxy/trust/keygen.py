"""Make a shared key: a private key and its self-signed certificate, in one PEM file."""

import os
import secrets
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID

from ..errors import SettingsError
from . import pem
from .certificates import common_name, draft, key_usage

KEY_SUBJECT = "sendonce shared key"
LIFETIME = timedelta(days=3653)
BACKDATING = timedelta(days=30)
"""A site whose clock is behind by this much still accepts a new key."""


def write_key(path: Path) -> datetime:
    """Write a new key that only its owner can read, and return when it expires."""
    now = datetime.now(UTC)
    create_file(path, _new_key(now), 0o600)
    return now + LIFETIME


def create_file(path: Path, content: bytes, mode: int) -> None:
    try:
        # O_EXCL also refuses a symlink, dangling or not.
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    except FileExistsError:
        raise SettingsError(
            f"{path} already exists, and sendonce never overwrites: choose another name"
        ) from None
    except OSError as error:
        raise SettingsError(
            f"cannot create {path} ({error.strerror}): choose a folder that you can write to"
        ) from None
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(content)
    except OSError as error:
        path.unlink(missing_ok=True)
        raise SettingsError(
            f"cannot write {path} ({error.strerror}): free some space, or choose another folder"
        ) from None


def _new_key(now: datetime) -> bytes:
    key = ec.generate_private_key(ec.SECP256R1())
    public = key.public_key()
    # OpenSSL finds an anchor by its subject, so two keys in one store need different ones.
    name = common_name(f"{KEY_SUBJECT} {secrets.token_hex(8)}")
    both_ends = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
    certificate = (
        draft(name, name, public, now - BACKDATING, now + LIFETIME)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(key_usage(signs_certificates=False), critical=True)
        .add_extension(x509.ExtendedKeyUsage(both_ends), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(public), critical=False)
        .sign(key, hashes.SHA256())
    )
    return pem.encode([certificate], key)
