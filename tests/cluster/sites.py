"""Two releases of the chart, and a client: client -> branch (connect) -> hq (serve) -> origin."""

import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from prometheus_client.parser import text_string_to_metric_families

from tests.cluster.cluster import IDLE, PATIENCE, eventually, manifest
from tests.cluster.origin import TRAFFIC
from tests.cluster.traffic import MIB, size_in_mib
from tests.helm.chart import CHART, example_file

FORWARD = "http://sendonce"
DISK = {"redis": {"enabled": False}, "disk": {"enabled": True, "size": "1GiB"}}
WAIT = ["--wait", f"--timeout={PATIENCE}s"]


def image_values(image):
    repository, _, tag = image.rpartition(":")
    return {"image": {"repository": repository, "tag": tag}}


def total(samples, name, **labels):
    """A metric's sum over the series that have these labels."""
    chosen = (it for it in samples if it.name == f"sendonce_{name}")
    return sum(it.value for it in chosen if labels.items() <= it.labels.items())


def is_ready(pod):
    conditions = {it["type"]: it["status"] for it in pod["status"].get("conditions", [])}
    return conditions.get("Ready") == "True" and "deletionTimestamp" not in pod["metadata"]


def names(objects):
    return {each["metadata"]["name"] for each in objects}


class Site:
    """The release `sendonce` of one namespace. `values` go on top of an example from helm/ci/."""

    def __init__(self, namespace, example, values, show):
        self.namespace, self._example, self._show = namespace, example, show
        self._values = image_values(namespace.cluster.image) | values

    def install(self, values=None, chart=CHART, *, wait=True):
        self._values |= values or {}
        self._helm("install", chart, *(WAIT if wait else []))

    def upgrade(self, values=None, *flags):
        self._values |= values or {}
        self._helm("upgrade", CHART, *WAIT, *flags)

    def pods(self, component="site"):
        return self.namespace.get("pods", f"app.kubernetes.io/component={component}")

    def settle(self):
        """Wait until each pod is ready, and none is still to come or to go."""

        def rolled_out(deployment):
            status = deployment["status"]
            seen = status.get("observedGeneration") == deployment["metadata"]["generation"]
            return seen and status.get("updatedReplicas") == deployment["spec"]["replicas"]

        def settled():
            wanted = self.namespace.get("deployments", "app.kubernetes.io/name=sendonce")
            pods = self.namespace.get("pods", "app.kubernetes.io/component in (site, redis)")
            count = sum(it["spec"]["replicas"] for it in wanted)
            return all(map(rolled_out, wanted)) and len(pods) == count and all(map(is_ready, pods))

        eventually(settled, f"the pods of {self.namespace.name}")

    def evict(self, component):
        """Each pod in turn, as `kubectl drain` does."""
        for pod in names(self.pods(component)):
            path = f"/api/v1/namespaces/{self.namespace.name}/pods/{pod}/eviction"
            request = json.dumps(manifest("policy/v1", "Eviction", pod))

            def granted(path=path, request=request):
                command = ["create", "--raw", path, "-f", "-"]
                return "Success" in self.namespace.kubectl(*command, stdin=request, check=False)

            eventually(granted, f"the disruption budget to let {pod} go")
            self.settle()

    def restart(self):
        self.namespace.kubectl("rollout", "restart", "deployment/sendonce")
        self.settle()

    def slow_down_snapshots(self):
        """A small cache then takes as long to save as a large one: 5 ms for each key."""
        command = ["redis-cli", "-e", "config", "set", "rdb-key-save-delay", 5000]
        self.namespace.exec("deployment/sendonce-redis", *command)

    def metrics(self):
        """The samples of all replicas."""
        addresses = [pod["status"]["podIP"] for pod in self.pods()]
        hosts = [f"[{address}]" if ":" in address else address for address in addresses]
        pages = [self._show(f"http://{host}:9743/metrics") for host in hosts]
        families = (it for page in pages for it in text_string_to_metric_families(page))
        return [sample for family in families for sample in family.samples]

    def stored(self):
        """Bytes in Redis or on disk. Each replica reports the same store."""
        sizes = (it for it in self.metrics() if it.name == "sendonce_cache_size_bytes")
        return min(it.value for it in sizes if it.labels["tier"] != "memory")

    def wait_healthy(self):
        def healthy():
            return all(it.value for it in self.metrics() if it.name == "sendonce_cache_healthy")

        self.settle()
        eventually(healthy, f"the cache of {self.namespace.name}")

    def _helm(self, verb, chart, *flags):
        files = ["-f", example_file(self._example), "-f", "-"]
        arguments = [verb, "sendonce", chart, *files, *flags]
        self.namespace.helm(*arguments, stdin=json.dumps(self._values))


class Sites(ExitStack):
    def __init__(self, cluster, origin):
        super().__init__()
        self.cluster, self.origin = cluster, origin
        hq, branch = (self.enter_context(cluster.namespace(it)) for it in ("hq", "branch"))
        target = f"{origin.host}:80"
        serve = {"allow": [target], "link": {"service": {"type": "ClusterIP"}}}
        connect = {
            "dial": [f"sendonce-link.{hq.name}.svc:7443"],
            "forwards": {"files": {"target": target}},
        }
        self.hq = Site(hq, "serve", serve, self.show)
        self.branch = Site(branch, "connect", connect, self.show)
        self.key = self.new_key()
        for site in self:
            site.namespace.put_secret("sendonce-key", {"site.pem": self.key})
        branch.start_pod("client", {"command": IDLE})

    def __iter__(self):
        return iter((self.hq, self.branch))

    def new_key(self):
        self.cluster.run("sendonce", "keygen", file := self.cluster.folder / "key.pem")
        key = file.read_bytes()
        file.unlink()
        return key

    def at_both(self, work):
        """Do something to both sites at once, and wait until they are well again."""
        with ThreadPoolExecutor() as threads:
            list(threads.map(work, self))
        self.wait_healthy()

    def wait_healthy(self):
        for site in self:
            site.wait_healthy()

    def install(self, values=None, chart=CHART):
        self.at_both(lambda site: site.install(values, chart))

    def provide_volumes(self, claim):
        for site in self:
            self.cluster.provide_volume(site.namespace, claim)

    def in_client(self, *command, **options):
        return self.branch.namespace.exec("client", *command, **options)

    def show(self, url, **options):
        return self.in_client(*TRAFFIC, "show", url, **options)

    def cost(self, *urls, env=()):
        """Fetch and check files, and return the link's bytes as a share of theirs."""
        size = sum(map(size_in_mib, urls)) * MIB
        before = self.branch.metrics()
        self.in_client("env", *env, *TRAFFIC, "fetch", *urls)

        def counted():
            after = self.branch.metrics()
            plain = total(after, "plain_bytes_total") - total(before, "plain_bytes_total")
            return plain >= size and after

        after = eventually(counted, "the transfer to show in the metrics")
        return (total(after, "link_bytes_total") - total(before, "link_bytes_total")) / size

    def learn(self, url):
        """Fetch a new file, and wait until it is in both sites' stores."""
        wanted = {site: site.stored() + size_in_mib(url) * MIB for site in self}
        assert self.cost(url) > 0.99
        eventually(lambda: all(site.stored() >= wanted[site] for site in self), "the stores")

    @contextmanager
    def under_requests(self):
        """A client fetches files from before the block until after it, and none may fail."""
        command = ["kubectl", "--context", "branch", "-n", self.branch.namespace.name, "exec", "-i"]
        command += ["client", "--", *TRAFFIC, "keep_fetching", FORWARD]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, env=self.cluster.environment, **pipes) as client:
            assert client.stdout.readline() == "ok\n"
            yield
            outcomes = client.communicate(timeout=PATIENCE)[0].splitlines()
        assert client.returncode == 0
        assert set(outcomes) == {"ok"}
