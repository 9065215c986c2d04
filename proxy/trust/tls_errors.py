"""Put a failed TLS handshake into words that name the fix. "It" is the other end."""

import ssl

from ..errors import LinkError
from ..settings.model import Settings

# OpenSSL's X509_V_ERR_* codes.
_OUT_OF_DATE = (9, 10)
_WRONG_PURPOSE = 26
_WRONG_HOST = (62, 64)


def explain(error: ssl.SSLError, settings: Settings) -> str:
    if isinstance(error.__cause__, LinkError):
        return str(error.__cause__)
    if isinstance(error, ssl.SSLCertVerificationError):
        return _unverified(error, settings)
    reason = (getattr(error, "reason", None) or "unknown error").lower().replace("_", " ")
    if "did not return a certificate" in reason:
        wanted = "the same --key file" if settings.key else "--cert and --cert-key"
        return f"it presented no certificate; give it {wanted}"
    if "protocol version" in reason or "unsupported protocol" in reason:
        return "it does not speak TLS 1.3; turn that on there"
    if "alert" in reason:
        return f"it refused this site's TLS ({reason}); check that both trust the same key or CA"
    return f"TLS failed ({reason}); check the port, and that neither site has --no-tls by mistake"


def _unverified(error: ssl.SSLCertVerificationError, settings: Settings) -> str:
    detail = error.verify_message.rstrip(".")
    if error.verify_code in _OUT_OF_DATE:
        return f"its {detail}; renew it, or correct this host's clock"
    if settings.key:
        return "its key is wrong; give both sites the same --key file"
    if error.verify_code in _WRONG_HOST:
        return "its certificate is for another host; dial that name, or list it as a peer"
    if error.verify_code == _WRONG_PURPOSE:
        return "its certificate is not for this use; issue it for both server auth and client auth"
    return f"its certificate is not trusted ({detail}); give --ca the authority that signed it"
