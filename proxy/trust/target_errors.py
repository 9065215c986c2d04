"""Put a failed TLS handshake with a target into words that name the fix. "It" is the target."""

import ssl

from ..transport.tls import END_TO_END, WANTS_CERTIFICATE, describe

WRONG_NAME = "use the name in its certificate"

_UPDATE = f"update its TLS, or {END_TO_END}"
# By OpenSSL's X509_V_ERR_* codes.
_CERTIFICATE_FIXES = {
    **dict.fromkeys((9, 10), "renew it, or correct the clock at the site that dials it"),
    **dict.fromkeys((62, 64), WRONG_NAME),
    **dict.fromkeys((66, 67, 68), "issue it again, with ECDSA P-256 or RSA 2048, and SHA-256"),
}
# By words in OpenSSL's reason, whose prefixes differ between its versions.
_HANDSHAKE_FIXES = {
    ("handshake failure", "insufficient security"): f"it seems to share no cipher with the site"
    f" that dials it: {_UPDATE}",
    ("protocol version", "unsupported protocol"): f"it lacks TLS 1.2 and 1.3: {_UPDATE}",
    ("key too small", "wrong signature type", "legacy"): f"that is no longer safe: {_UPDATE}",
    ("unrecognized name",): "use a name that it serves",
    ("no application protocol",): "it speaks none of the protocols that the client offered",
}


def explain_handshake(error: OSError, asked_for_certificate: bool) -> str:
    cause = describe(error)
    if isinstance(error, ssl.SSLCertVerificationError):
        usual = "give its authority as --target-ca at the site that dials it"
        return f"{cause}; {_CERTIFICATE_FIXES.get(error.verify_code, usual)}"
    if asked_for_certificate:
        return WANTS_CERTIFICATE
    for signs, fix in _HANDSHAKE_FIXES.items():
        if any(sign in cause for sign in signs):
            return f"{cause}; {fix}"
    if isinstance(error, ssl.SSLError):
        return f"{cause}; check that it speaks TLS on that port"
    # Some servers hang up, with no alert, on a hello that they cannot answer.
    return f"{cause}; check that it speaks TLS 1.2 or 1.3 on that port, with a current cipher"
