"""One reading of the credential files: what this site presents, and whom it admits."""

import ssl
import time
from dataclasses import dataclass, field
from datetime import UTC, datetime

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import NameOID

from ..errors import LinkError, SettingsError
from ..settings.credential_modes import certified_peers, check_mode
from ..settings.model import Settings
from . import pem
from .tls_errors import IssuerNotingSession
from .tokens import Tokens, read_tokens


class RefusedError(LinkError):
    """The peer's credential is missing, wrong, or for a name that is not listed."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


@dataclass(frozen=True)
class Proof:
    """What a peer showed when its link began, kept so that a later policy can judge it again."""

    certificate: bytes | None
    token: bytes | None = field(repr=False)
    authorities: frozenset[bytes]
    """Those of `ca` at the time. TLS does not say which of them signed the certificate."""


class Policy:
    def __init__(self, settings: Settings) -> None:
        check_mode(settings)
        self._settings = settings
        self._serving = settings.role == "serve"
        self._names = {name.lower(): name for name in certified_peers(settings)}
        self._shared_keys: set[bytes] = set()
        self._authorities: frozenset[bytes] = frozenset()
        self._tokens = Tokens(settings) if self._serving else None
        self.token: str | None = None
        """What `connect` presents."""
        if settings.token_file and not self._serving:
            self.token = read_tokens(settings.token_file)[0]
        self.expiries: dict[str, float] = {}
        self.context = None if self._serving and settings.no_tls else self._new_context()

    def identify_client(self, certificate: bytes | None, token: bytes | None) -> str:
        """The identity of a peer that dialled us, given the certificate that TLS verified."""
        if self._shared_keys:
            self._check_shared_key(certificate)
            if not self._tokens:
                return ""
        elif certificate and self._names and not (token and self._tokens):
            return self._listed_name(certificate)
        if not token or not self._tokens:
            raise RefusedError(401, "it sent no token; give it --token-file")
        identity = self._tokens.owner(token)
        if identity is None:
            raise RefusedError(401, "its token is wrong; give both sites the same one")
        return identity

    def identify_server(self, certificate: bytes | None) -> str:
        """The identity of a peer that we dialled, given the certificate that TLS verified."""
        if self._shared_keys:
            self._check_shared_key(certificate)
            return ""
        if self._names:
            return self._listed_name(certificate)
        # TLS has checked the host that we dialled. The certificate's first name stands for the
        # peer, so that it stays one peer under all of its addresses.
        return next(iter(_names_in(certificate)), "") if self._settings.cert else ""

    def proof(self, certificate: bytes | None, token: bytes | None = None) -> Proof:
        return Proof(certificate, token, self._authorities if certificate else frozenset())

    def accepts(self, proof: Proof, identity: str) -> bool:
        """Whether what proved `identity` under an earlier policy would surely do so now."""
        if not proof.authorities <= self._authorities:
            return False
        # A certificate that passed as a shared key, or by the system's store, has met no `ca`.
        if proof.certificate and self._authorities and not proof.authorities:
            return False
        try:
            if self._serving:
                return self.identify_client(proof.certificate, proof.token) == identity
            return self.identify_server(proof.certificate) == identity
        except RefusedError:
            return False

    def admits(self, identity: str) -> bool:
        settings = self._settings
        if any(peer.name == identity for peer in settings.peers):
            return True
        if not self._serving:
            return not settings.peers and (not identity or settings.cert is not None)
        shared = settings.token_file or (settings.key and not self._tokens)
        return not identity and bool(shared)

    def _check_shared_key(self, certificate: bytes | None) -> None:
        # TLS alone would also pass whatever a shared key had signed.
        if certificate not in self._shared_keys:
            raise RefusedError(403, "its key is wrong; give both sites the same --key file")

    def _listed_name(self, certificate: bytes | None) -> str:
        names = _names_in(certificate)
        for name in names:
            if name in self._names:
                return self._names[name]
        shown = ", ".join(repr(name[:253]) for name in names[:3]) or "no name"
        raise RefusedError(
            403, f"its certificate is for {shown}, which is not a listed peer; list it to admit it"
        )

    def _new_context(self) -> ssl.SSLContext:
        settings = self._settings
        side = ssl.PROTOCOL_TLS_SERVER if self._serving else ssl.PROTOCOL_TLS_CLIENT
        context = ssl.SSLContext(side)
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        self._load_own_certificate(context)
        if settings.key:
            for path in settings.key:
                key = pem.read_certificates(path)[0]
                pem.trust(context, [key.public_bytes(Encoding.PEM)], path)
                self._shared_keys.add(key.public_bytes(Encoding.DER))
        elif settings.ca:
            self._authorities = frozenset(authorities := pem.load_authorities(context, settings.ca))
            # The last to expire: a bundle keeps an old authority beside its successor.
            if last := max(pem.expiries(authorities), default=0):
                self.expiries["ca"] = last
        elif not self._serving:
            context.load_default_certs()

        if self._serving:
            context.num_tickets = 0  # A resumed session would skip the certificate check.
            if settings.key or settings.ca:
                either = settings.ca and self._tokens
                context.verify_mode = ssl.CERT_OPTIONAL if either else ssl.CERT_REQUIRED
        elif settings.key or self._names:
            context.check_hostname = False
            context.sslobject_class = self._checking_session()
        else:
            context.sslobject_class = IssuerNotingSession
        return context

    def _load_own_certificate(self, context: ssl.SSLContext) -> None:
        settings = self._settings
        if settings.key:
            kind, path, key_path = "key", settings.key[0], settings.key[0]
            fix = "make a new one with `sendonce keygen`"
        elif settings.cert and settings.cert_key:
            kind, path, key_path, fix = "cert", settings.cert, settings.cert_key, "renew it"
        else:
            return
        expiry = self.expiries[kind] = _expiry(pem.load_identity(context, path, key_path))
        if expiry < time.time():
            day = datetime.fromtimestamp(expiry, UTC).date()
            raise SettingsError(f"{path} expired on {day}: {fix}, or correct this host's clock")

    def _checking_session(self) -> type[ssl.SSLObject]:
        """Check the server inside the handshake, so that the wrong one never sees our token."""
        identify = self.identify_server

        class CheckingSession(IssuerNotingSession):
            def do_handshake(self) -> None:
                super().do_handshake()
                try:
                    identify(self.getpeercert(binary_form=True))
                except RefusedError as refusal:
                    raise ssl.SSLCertVerificationError(str(refusal)) from refusal

        return CheckingSession


def _expiry(certificate: x509.Certificate) -> float:
    return certificate.not_valid_after_utc.timestamp()


def _names_in(der: bytes | None) -> list[str]:
    """A certificate's DNS names or, if it has none, its common name; in lower case."""
    if der is None:
        return []
    try:
        certificate = x509.load_der_x509_certificate(der)
        names = [
            name
            for extension in certificate.extensions
            if isinstance(extension.value, x509.SubjectAlternativeName)
            for name in extension.value.get_values_for_type(x509.DNSName)
        ]
        common = certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
    except ValueError, x509.DuplicateExtension, x509.UnsupportedGeneralNameType:
        return []
    names = names or [str(attribute.value) for attribute in common]
    # Beyond ASCII, lower() would fold one name into another.
    return [name.lower() if name.isascii() else name for name in names]
