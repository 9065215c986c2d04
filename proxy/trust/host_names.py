"""Whether a target's certificate names its host, for the hosts that OpenSSL cannot judge.

OpenSSL never matches a wildcard to a name with an underscore, such as a bucket's. curl and browsers
do. So for those names alone, OpenSSL verifies only the chain, and this module checks the name.
"""

from cryptography import x509
from cryptography.x509.oid import NameOID

from ..settings.rules import canonical_name


def needs_own_check(host: str) -> bool:
    return "_" in host


def names_host(certificate: bytes, host: str) -> bool:
    """By OpenSSL's rules: a wildcard is the whole first label, and has two or more behind it."""
    if (name := canonical_name(host)) is None:
        return False
    parent = name.partition(".")[2]
    accepted = {name, f"*.{parent}"} if "." in parent else {name}
    try:
        listed = _names_in(x509.load_der_x509_certificate(certificate))
    except ValueError, x509.InvalidVersion, x509.DuplicateExtension:
        return False
    return any(it.isascii() and it.lower() in accepted for it in listed)


def _names_in(certificate: x509.Certificate) -> list[str]:
    """The common name counts only if there is no DNS name."""
    for extension in certificate.extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName) and (
            names := extension.value.get_values_for_type(x509.DNSName)
        ):
            return names
    return [str(it.value) for it in certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)]
