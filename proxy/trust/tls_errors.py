"""Put a failed TLS handshake into words that name the fix. "It" is the other end."""

import ssl
from contextlib import suppress

from cryptography import x509

from ..errors import LinkError
from ..logs import quoted
from ..settings.model import Settings
from .keygen import KEY_SUBJECT

# OpenSSL's X509_V_ERR_* codes.
_OUT_OF_DATE = (9, 10)
_SELF_SIGNED = 18
_WRONG_PURPOSE = 26
_WRONG_HOST = (62, 64)

_INSPECTION = "a proxy that inspects TLS must let this link through untouched"


class IssuerNotingSession(ssl.SSLObject):
    """A client's session. It notes on a verification error who had signed the certificate."""

    def do_handshake(self) -> None:
        try:
            super().do_handshake()
        except ssl.SSLCertVerificationError as error:
            with suppress(IndexError, ValueError):
                issuer = x509.load_der_x509_certificate(self.get_unverified_chain()[0]).issuer
                error.add_note(issuer.rfc4514_string())
            raise


def explain(error: ssl.SSLError, settings: Settings) -> str:
    if isinstance(error.__cause__, LinkError):
        return str(error.__cause__)
    if isinstance(error, ssl.SSLCertVerificationError):
        return _unverified(error, settings)
    reason = (getattr(error, "reason", None) or "unknown error").lower().replace("_", " ")
    between = f"; also, {_INSPECTION}" if settings.via else ""
    if "did not return a certificate" in reason:
        wanted = "the same --key file" if settings.key else "--cert and --cert-key"
        return f"it presented no certificate; give it {wanted}, and {_INSPECTION}"
    if "protocol version" in reason or "unsupported protocol" in reason:
        return f"it does not speak TLS 1.3; turn that on there{between}"
    if "alert" in reason:
        advice = f"check that both trust the same key or CA{between}"
        return f"it refused this site's TLS ({reason}); {advice}"
    advice = f"check the port, and that neither site has --no-tls by mistake{between}"
    return f"TLS failed ({reason}); {advice}"


def _unverified(error: ssl.SSLCertVerificationError, settings: Settings) -> str:
    detail = error.verify_message.rstrip(".")
    if error.verify_code in _OUT_OF_DATE:
        return f"its {detail}; renew it, or correct this host's clock"
    issuer = next(iter(getattr(error, "__notes__", ())), None)
    signed = "" if issuer is None else f" from {quoted(issuer)}"
    if settings.key:
        if error.verify_code == _SELF_SIGNED if issuer is None else KEY_SUBJECT in issuer:
            return "its key is wrong; give both sites the same --key file"
        return (
            f"it showed a certificate{signed}, and no sendonce key; {_INSPECTION}, "
            "and a peer must be given the same --key file"
        )
    if error.verify_code in _WRONG_HOST:
        return "its certificate is for another host; dial that name, or list it as a peer"
    if error.verify_code == _WRONG_PURPOSE:
        return "its certificate is not for this use; issue it for both server auth and client auth"
    advice = "give --ca the authority that signed it"
    if settings.via:
        advice += f", unless that is the outbound proxy's: {_INSPECTION}"
    return f"its certificate{signed} is not trusted ({detail}); {advice}"
