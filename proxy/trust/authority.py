"""Make an authority for interception, which can vouch only for the hosts that it is made for."""

import secrets
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from ..errors import SettingsError
from . import pem
from .certificates import FOR_SERVERS, common_name, draft, key_usage
from .constraints import Hosts, limited_to
from .keygen import BACKDATING, LIFETIME, create_file


def write_authority(path: Path, hosts: Sequence[Hosts]) -> tuple[Path, datetime]:
    """Returns where the certificate alone is, and when it expires."""
    if path.suffix.lower() == ".crt" or not path.name:
        raise SettingsError(f"{path} will not do, since the certificate goes in a .crt: try ca.pem")
    now, key = datetime.now(UTC), ec.generate_private_key(ec.SECP256R1())
    # Verifiers find an authority by its subject, so two in one store need different ones.
    name = common_name(f"sendonce interception {secrets.token_hex(8)}")
    certificate = (
        draft(name, name, key.public_key(), now - BACKDATING, now + LIFETIME)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(key_usage(signs_certificates=True), critical=True)
        .add_extension(FOR_SERVERS, critical=False)
        .add_extension(limited_to(hosts), critical=True)
        .sign(key, hashes.SHA256())
    )
    public = path.with_suffix(".crt")
    create_file(path, pem.encode([certificate], key), 0o600)
    try:
        create_file(public, pem.encode([certificate]), 0o644)
    except SettingsError:
        path.unlink()
        raise
    return public, now + LIFETIME
