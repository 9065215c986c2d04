"""Secrets as cert-manager writes them, from an authority of `trustme`."""

from datetime import UTC, datetime, timedelta
from ipaddress import ip_network

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from sendonce.proxy.trust import pem
from sendonce.proxy.trust.certificates import common_name, draft

CONSTRAINTS = {
    "dnsDomains": x509.DNSName,
    "ipRanges": lambda text: x509.IPAddress(ip_network(text)),
    "uriDomains": x509.UniformResourceIdentifier,
    "emailAddresses": x509.RFC822Name,
}


def tls_secret(authority, *names):
    leaf = authority.issue_cert(*names)
    return {
        "tls.crt": leaf.cert_chain_pems[0].bytes(),
        "tls.key": leaf.private_key_pem.bytes(),
        "ca.crt": authority.cert_pem.bytes(),
    }


def intercept_secret(root, spec):
    """For the chart's Certificate that asks for an authority."""

    def subtrees(kind):
        listed = spec["nameConstraints"][kind]
        return [CONSTRAINTS[field](name) for field, names in listed.items() for name in names]

    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    names = (
        common_name(spec["commonName"]),
        x509.load_pem_x509_certificate(root.cert_pem.bytes()).subject,
    )
    end = now + timedelta(hours=int(spec["duration"].removesuffix("h")))
    certificate = (
        draft(*names, key.public_key(), now, end)
        .add_extension(x509.BasicConstraints(spec["isCA"], None), True)
        .add_extension(x509.NameConstraints(subtrees("permitted"), subtrees("excluded")), True)
        .sign(
            serialization.load_pem_private_key(root.private_key_pem.bytes(), None), hashes.SHA256()
        )
    )
    return {"tls.crt": pem.encode([certificate]), "tls.key": pem.encode([], key)}
