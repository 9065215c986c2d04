"""Read certificates and private keys, however an editor or a secret store saved them."""

import os
import re
import ssl
import tempfile
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from ..errors import SettingsError
from ..settings.text import read_text
from ..temporary import temporary_folder

_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----(.*?)-----END \1-----", re.DOTALL)
_PEM = serialization.Encoding.PEM
_DESCRIPTORS = Path("/proc/self/fd")


def read_certificates(path: Path) -> list[x509.Certificate]:
    """Every certificate in the file, in order: at least one."""
    try:
        return [x509.load_pem_x509_certificate(text) for text in _certificate_texts(path)]
    except ValueError, x509.InvalidVersion:
        raise SettingsError(f"{path} holds a damaged certificate: copy the file again") from None


def read_identity(
    cert_path: Path, key_path: Path
) -> tuple[list[x509.Certificate], PrivateKeyTypes]:
    """A chain, and the key of its first certificate. The two paths may be the same."""
    chain, key = read_certificates(cert_path), _read_private_key(key_path)
    with suppress(ValueError, UnsupportedAlgorithm):
        if key.public_key() == chain[0].public_key():
            return chain, key
    raise SettingsError(
        f"the private key in {key_path} does not match the first certificate in"
        f" {cert_path}: give the pair that was issued together, leaf first"
    )


def encode(chain: list[x509.Certificate], key: PrivateKeyTypes | None = None) -> bytes:
    text = b"".join(certificate.public_bytes(_PEM) for certificate in chain)
    if key is None:
        return text
    form, unlocked = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    return text + key.private_bytes(_PEM, form, unlocked)


def present(context: ssl.SSLContext, chain: list[x509.Certificate], key: PrivateKeyTypes) -> None:
    """Raises ssl.SSLError if OpenSSL refuses the key, and another OSError if it never saw it."""
    with _private_file(encode(chain, key)) as path:
        context.load_cert_chain(path)


def load_identity(context: ssl.SSLContext, cert_path: Path, key_path: Path) -> x509.Certificate:
    """Have `context` present this chain, and return its leaf."""
    chain, key = read_identity(cert_path, key_path)
    try:
        present(context, chain, key)
    except (ssl.SSLError, ValueError, UnsupportedAlgorithm) as error:
        raise SettingsError(
            f"cannot use the certificate in {cert_path} ({error}): if its key or signature is"
            " weak, issue it again with ECDSA P-256 or RSA 2048, and SHA-256"
        ) from None
    except OSError as error:
        raise SettingsError(f"cannot load the key in {key_path}: {error}") from None
    return chain[0]


def load_authorities(context: ssl.SSLContext, path: Path) -> list[bytes]:
    """Have `context` trust every certificate in the file, and return them in PEM.

    Only OpenSSL reads them: systems' bundles hold old roots that `cryptography` frowns on.
    """
    trust(context, authorities := _certificate_texts(path), path)
    return authorities


def trust(context: ssl.SSLContext, certificates: list[bytes], origin: Path) -> None:
    # An intermediate may be the anchor: some issuers put nothing else in ca.crt.
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    try:
        for certificate in certificates:
            context.load_verify_locations(cadata=certificate.decode("ascii"))
    except ssl.SSLError, ValueError:
        raise SettingsError(f"{origin} holds a damaged certificate: copy the file again") from None


def expiries(certificates: list[bytes]) -> Iterator[float]:
    """Of those that `cryptography` will read."""
    for text in certificates:
        try:
            with warnings.catch_warnings(action="ignore"):
                certificate = x509.load_pem_x509_certificate(text)
        except ValueError, x509.InvalidVersion:
            continue
        yield certificate.not_valid_after_utc.timestamp()


def _certificate_texts(path: Path) -> list[bytes]:
    if texts := [_tidy(label, body) for label, body in _blocks(path) if label == "CERTIFICATE"]:
        return texts
    raise SettingsError(
        f"{path} holds no certificate: give a PEM file with a BEGIN CERTIFICATE line"
        " (`sendonce keygen FILE` makes a shared key)"
    )


def _read_private_key(path: Path) -> PrivateKeyTypes:
    for label, body in _blocks(path):
        if not label.endswith("PRIVATE KEY"):
            continue
        if label.startswith("ENCRYPTED") or "Proc-Type:" in body:
            raise SettingsError(
                f"the private key in {path} has a passphrase: remove it with `openssl pkey`"
            )
        try:
            return serialization.load_pem_private_key(_tidy(label, body), password=None)
        except ValueError, TypeError, UnsupportedAlgorithm:
            raise SettingsError(
                f"the private key in {path} is damaged or of an unknown kind: copy the file again"
            ) from None
    raise SettingsError(f"{path} holds no private key: give a PEM file with a PRIVATE KEY block")


def _blocks(path: Path) -> list[tuple[str, str]]:
    text = read_text(path)
    blocks = _BLOCK.findall(text)
    if len(blocks) != text.count("-----BEGIN "):
        raise SettingsError(f"{path} is cut short, with a BEGIN line but no END: copy it again")
    return blocks


def _tidy(label: str, body: str) -> bytes:
    lines = textwrap.wrap("".join(body.split()), 64)
    return "\n".join([f"-----BEGIN {label}-----", *lines, f"-----END {label}-----\n"]).encode()


@contextmanager
def _private_file(content: bytes) -> Iterator[Path]:
    """The ssl module loads keys only by path. On Linux this one never touches a disk."""
    if hasattr(os, "memfd_create") and _DESCRIPTORS.is_dir():
        with os.fdopen(os.memfd_create("sendonce-key"), "wb") as memory:
            memory.write(content)
            memory.flush()
            yield _DESCRIPTORS / str(memory.fileno())
    else:
        with tempfile.NamedTemporaryFile(dir=temporary_folder()) as file:
            file.write(content)
            file.flush()
            yield Path(file.name)
