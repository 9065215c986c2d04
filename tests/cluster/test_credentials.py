"""Who gets in: by a token through an Ingress, by certificates, and not without a credential."""

import re
import secrets

import trustme

from tests.cluster.cluster import manifest
from tests.cluster.sites import FORWARD
from tests.helm.certificates import intercept_secret, tls_secret
from tests.helm.chart import render

NO_SHARED_KEY = {"sharedKey": {"existingSecret": ""}}


def start_traefik(namespace, image):
    """An Ingress controller for this namespace alone. Its class has the namespace's name."""
    cluster, name = namespace.cluster, namespace.name
    namespace.let_read(namespace, "services,secrets,configmaps,endpointslices,ingresses")
    groups = {"networking.k8s.io": "ingressclasses", "": "nodes"}
    verbs = ["get", "list", "watch"]
    rules = [{"apiGroups": [it], "resources": [groups[it]], "verbs": verbs} for it in groups]
    rbac = "rbac.authorization.k8s.io"
    binding = {
        "roleRef": {"apiGroup": rbac, "kind": "ClusterRole", "name": name},
        "subjects": [{"kind": "ServiceAccount", "name": "default", "namespace": name}],
    }
    controller = {"controller": "traefik.io/ingress-controller"}
    cluster.create(
        manifest(f"{rbac}/v1", "ClusterRole", name, rules=rules),
        manifest(f"{rbac}/v1", "ClusterRoleBinding", name, **binding),
        manifest("networking.k8s.io/v1", "IngressClass", name, spec=controller),
    )
    arguments = [
        "--entrypoints.secure.address=:8443",
        "--entrypoints.secure.http.tls=true",
        f"--providers.kubernetesingress.namespaces={name}",
        "--global.checknewversion=false",
    ]
    container = {"image": image, "args": arguments, "env": cluster.api_variables}
    namespace.start_pod("traefik", container, ports={443: 8443})


def test_a_link_with_a_token_passes_through_an_ingress(sites, named):
    hq, branch, authority = sites.hq.namespace, sites.branch.namespace, trustme.CA()
    host, token = f"traefik.{hq.name}.svc", secrets.token_hex(32).encode()
    start_traefik(hq, named("TRAEFIK_IMAGE"))
    hq.put_secret("ingress-tls", tls_secret(authority, host))
    branch.put_secret("ingress-ca", {"ca.crt": authority.cert_pem.bytes()})
    for namespace in (hq, branch):
        namespace.put_secret("token", {"token": token})

    ingress = {"enabled": True, "className": hq.name, "host": host, "tlsSecret": "ingress-tls"}
    values = {
        sites.hq: {
            "auth": NO_SHARED_KEY,
            "link": {"noTls": True, "ingress": ingress},
            "peers": {"branch": {"token": {"existingSecret": "token"}}},
        },
        sites.branch: {
            "auth": NO_SHARED_KEY
            | {"token": {"existingSecret": "token"}, "ca": {"existingSecret": "ingress-ca"}},
            "dial": [f"wss://{host}"],
        },
    }
    sites.at_both(lambda site: site.install(values[site]))
    sites.learn(file := f"{FORWARD}/known")
    with sites.under_requests():
        sites.hq.restart()
    assert sites.cost(file) < 0.01


def test_sites_with_certificates_deduplicate_https_on_a_forward_and_on_the_proxy(sites):
    """The Secrets are as cert-manager would make them, since the cluster need not have it."""
    origin, root = sites.origin, trustme.CA()
    hq, branch, target = sites.hq.namespace, sites.branch.namespace, f"{origin.host}:443"
    intercepting = {"intercept": [target], "proxy": {"http": {"enabled": True}, "open": True}}
    issued = {"interceptCa": {"certManager": {"enabled": True, "issuerRef": {"name": "root"}}}}
    wanted = render("connect", intercepting | issued).one("Certificate", "intercept")["spec"]

    hq.put_secret("identity", tls_secret(root, "hq"))
    hq.put_secret("servers", {"ca.crt": origin.authority.cert_pem.bytes()})
    branch.put_secret("identity", tls_secret(root, "branch"))
    branch.put_secret("forward", tls_secret(root, "sendonce"))
    branch.put_secret("intercept", intercept_secret(root, wanted))
    auth = {"auth": NO_SHARED_KEY | {"certificate": {"existingSecret": "identity"}}}
    values = {
        sites.hq: {
            "peers": {"branch": {"allow": [target]}},
            "targetCa": {"existingSecret": "servers"},
        },
        sites.branch: {
            **intercepting,
            "interceptCa": {
                "existingSecret": "intercept",
                "key": "tls.crt",
                "privateKey": "tls.key",
            },
            "peers": {"hq": {}},
            "forwards": {
                "files": {"port": 443, "target": f"tls://{target}", "tlsSecret": "forward"}
            },
        },
    }
    sites.at_both(lambda site: site.install(auth | values[site]))

    sites.in_client("sh", "-c", 'echo "$0" > /tmp/root.crt', root.cert_pem.bytes().decode())
    trusting = ["SSL_CERT_FILE=/tmp/root.crt"]
    assert sites.cost("https://sendonce/known", env=trusting) > 0.99
    proxied = [*trusting, "https_proxy=http://sendonce:3128"]
    assert sites.cost(f"https://{origin.host}/known", env=proxied) < 0.01


def test_the_wrong_key_fails_helm_test_and_redis_wants_its_password(sites):
    branch = sites.branch.namespace
    branch.put_secret("sendonce-key", {"site.pem": sites.new_key()})
    sites.hq.install()
    sites.branch.install(wait=False)
    report = branch.helm("test", "sendonce", "--logs", check=False)
    assert re.search(r"Phase: +Failed", report)
    assert "is not ready" in report
    ((container,),) = (pod["status"]["containerStatuses"] for pod in sites.branch.pods())
    assert (container["started"], container["ready"], container["restartCount"]) == (True, False, 0)

    stranger = ["env", "-u", "REDISCLI_AUTH", "redis-cli", "ping"]
    assert "NOAUTH" in sites.hq.namespace.exec("deployment/sendonce-redis", *stranger)
