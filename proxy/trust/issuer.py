"""One reading of --intercept-ca: it signs a certificate for each host that is intercepted."""

import logging
import ssl
import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID

from ..errors import SettingsError
from ..settings.rules import parse_rule
from ..transport.tls import describe, server_context
from . import pem
from .allow import literal_address
from .certificates import FOR_SERVERS, common_name, draft, key_usage
from .constraints import covers

log = logging.getLogger(__name__)

MAX_CERTIFICATES = 256
LIFETIME = timedelta(days=7)
RENEWAL = timedelta(days=1)
BACKDATING = timedelta(days=1)
"""For clients whose clocks are behind."""
MAX_COMMON_NAME = 64

_TRIAL_NAME = "trial.invalid"
_EdwardsKey = ed25519.Ed25519PrivateKey | ed448.Ed448PrivateKey
_SigningKey = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey | _EdwardsKey


class Issuer:
    """Raises SettingsError unless clients would accept its word for every host of `rules`."""

    def __init__(self, cert_path: Path, key_path: Path, rules: Sequence[str]) -> None:
        self._chain, key = pem.read_identity(cert_path, key_path)
        if not isinstance(key, _SigningKey):
            raise SettingsError(f"the key in {key_path} cannot sign: use ECDSA, RSA or EdDSA")
        self._key: _SigningKey = key
        self._host_key = ec.generate_private_key(ec.SECP256R1())
        self._cached = lru_cache(MAX_CERTIFICATES)(self._new_context)
        self.expiry = min(it.not_valid_after_utc for it in self._chain).timestamp()
        try:
            for certificate in self._chain:
                _check_authority(certificate, cert_path)
            _check_hosts(self._chain, rules, cert_path)
            self._new_context(_TRIAL_NAME, None)
            self._try_as_a_client(rules, cert_path)
        except (ssl.SSLError, ValueError, x509.DuplicateExtension) as error:
            raise SettingsError(
                f"cannot sign with the authority in {cert_path} ({error}): issue it again, with"
                " ECDSA P-256 or RSA 2048, and SHA-256"
            ) from None
        except OSError as error:
            raise SettingsError(f"cannot sign with the key in {key_path}: {error}") from None

    def context_for(self, host: str, protocol: str | None) -> ssl.SSLContext:
        """It presents `host` whatever the client's SNI, and agrees only to `protocol`."""
        return self._cached(host, protocol, time.time() // RENEWAL.total_seconds())

    def _try_as_a_client(self, rules: Sequence[str], path: Path) -> None:
        """A handshake finds all else that a chain can break, such as a limit on its length."""
        trusting = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        pem.trust(trusting, [pem.encode([_top_of(self._chain)])], path)
        # Which hosts it may name is already checked, so one name and one address are enough.
        for host in {literal_address(it) is None: it for it in map(_host_in, rules)}.values():
            try:
                _shake_hands(trusting, self._new_context(host, None), host)
            except ssl.SSLCertVerificationError as error:
                raise SettingsError(
                    f"clients would reject what the authority in {path} signs ({describe(error)}):"
                    " have it issued again without that fault, or make one with"
                    " `sendonce authority`"
                ) from None

    def _new_context(self, host: str, protocol: str | None, _period: float = 0) -> ssl.SSLContext:
        context = server_context()
        # Clients have the root already, and some refuse to be sent it.
        above = [it for it in self._chain if it.subject != it.issuer]
        pem.present(context, [self._sign(host), *above], self._host_key)
        if protocol is not None:
            context.set_alpn_protocols([protocol])
        return context

    def _sign(self, host: str) -> x509.Certificate:
        authority, now, address = self._chain[0], datetime.now(UTC), literal_address(host)
        name = x509.DNSName(host) if address is None else x509.IPAddress(address)
        # Verifiers hold a common name to the constraints on DNS names, even if it is an address.
        has_subject = address is None and len(host) <= MAX_COMMON_NAME
        subject = common_name(host) if has_subject else x509.Name([])
        signer = _extension(authority, x509.SubjectKeyIdentifier)
        signer = signer or x509.SubjectKeyIdentifier.from_public_key(self._key.public_key())
        signed_by = x509.AuthorityKeyIdentifier.from_issuer_subject_key_identifier(signer)
        key = self._host_key.public_key()
        return (
            draft(subject, authority.subject, key, now - BACKDATING, now + LIFETIME)
            .add_extension(x509.SubjectAlternativeName([name]), critical=not has_subject)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(key_usage(signs_certificates=False), critical=True)
            .add_extension(FOR_SERVERS, critical=False)
            .add_extension(signed_by, critical=False)
            .sign(self._key, None if isinstance(self._key, _EdwardsKey) else hashes.SHA256())
        )


def _check_authority(certificate: x509.Certificate, path: Path) -> None:
    basic = _extension(certificate, x509.BasicConstraints)
    usage = _extension(certificate, x509.KeyUsage)
    purposes = _extension(certificate, x509.ExtendedKeyUsage)
    if basic is None or not basic.ca or (usage is not None and not usage.key_cert_sign):
        problem = "may not sign others: make an authority with `sendonce authority`"
    elif purposes is not None and ExtendedKeyUsageOID.SERVER_AUTH not in purposes:
        problem = "may not vouch for servers: issue it again for server auth"
    elif (end := certificate.not_valid_after_utc) < datetime.now(UTC):
        problem = f"expired on {end.date()}: renew it, or correct this host's clock"
    else:
        return
    raise SettingsError(
        f"the certificate {certificate.subject.rfc4514_string()!r} in {path} {problem}"
    )


def _check_hosts(chain: list[x509.Certificate], rules: Sequence[str], path: Path) -> None:
    limits = [found for it in chain if (found := _extension(it, x509.NameConstraints))]
    if not limits:
        log.warning("%s has no name constraints, so whoever has its key can pose as any host", path)
    for rule in rules:
        if not all(covers(it, parse_rule(rule).hosts) for it in limits):
            raise SettingsError(
                f"the authority in {path} cannot vouch for {rule}: take that off --intercept, or"
                " make an authority that names it, with `sendonce authority`"
            )


def _top_of(chain: list[x509.Certificate]) -> x509.Certificate:
    """The root, or the nearest to it that the file holds. The file may hold others too."""
    top = chain[0]
    for _ in chain:
        top = next((it for it in chain if it.subject == top.issuer), top)
    return top


def _host_in(rule: str) -> str:
    """One of the hosts that the rule matches."""
    hosts = parse_rule(rule).hosts
    if not isinstance(hosts, str):
        return str(hosts.network_address)
    return _TRIAL_NAME if hosts == "*" else hosts.replace("*", "trial")


def _shake_hands(trusting: ssl.SSLContext, serving: ssl.SSLContext, host: str) -> None:
    """In memory, as far as the client's verdict on the certificate."""
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client = trusting.wrap_bio(down, up, server_hostname=host)
    server = serving.wrap_bio(up, down, server_side=True)
    for end in (client, server, client):
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()


def _extension[E: x509.ExtensionType](certificate: x509.Certificate, kind: type[E]) -> E | None:
    return next((it.value for it in certificate.extensions if isinstance(it.value, kind)), None)
