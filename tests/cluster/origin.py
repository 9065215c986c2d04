"""The server that both sites stand in front of, in a namespace of its own."""

from pathlib import Path

import trustme

from tests.helm.certificates import tls_secret

TRAFFIC = ["python", "-c", Path(__file__).with_name("traffic.py").read_text()]


class Origin:
    """Serves HTTP on port 80 of `host`, and HTTPS on 443 with a certificate from `authority`."""

    def __init__(self, cluster):
        namespace = cluster.namespace("origin")
        self.host = f"files.{namespace.name}.svc"
        self.authority = trustme.CA()
        namespace.put_secret("tls", tls_secret(self.authority, self.host))
        namespace.start_pod(
            "files",
            {"command": [*TRAFFIC, "serve", "/tls/tls.crt", "/tls/tls.key"]},
            volumes={"/tls": {"secret": {"secretName": "tls"}}},
            ports={80: 8080, 443: 8443},
        )
