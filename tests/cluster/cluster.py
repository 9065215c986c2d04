"""The cluster that the user named, and the namespaces and volumes that the tests make in it."""

import itertools
import json
import os
import re
import secrets
import subprocess
import sysconfig
import time
from base64 import b64encode
from contextlib import ExitStack
from functools import cached_property

PATIENCE = 300
"""Seconds for anything to happen, on a busy cluster that may have images to pull."""
OWNER = "sendonce/test-run"
"""The label on all that a run makes outside its namespaces, and on those."""
RESTRICTED = {
    "runAsNonRoot": True,
    "runAsUser": 10001,
    "allowPrivilegeEscalation": False,
    "capabilities": {"drop": ["ALL"]},
    "seccompProfile": {"type": "RuntimeDefault"},
}
IDLE = ["sleep", "86400"]


def eventually(check, what, seconds=PATIENCE):
    """The first true answer of `check`. It asks once a second, since asking is not cheap here."""
    deadline = time.monotonic() + seconds
    while not (answer := check()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(1)
    return answer


def manifest(api_version, kind, name, **fields):
    return {"apiVersion": api_version, "kind": kind, "metadata": {"name": name}, **fields}


class Cluster(ExitStack):
    """Commands get a kubeconfig of their own, which holds this cluster and no current context.

    So a command that names no context fails, and none can reach another cluster. The file has two
    contexts, `hq` and `branch`, as docs/kubernetes.md does.
    """

    def __init__(self, context, image, folder):
        super().__init__()
        self.image, self.folder = image, folder
        self.name = f"sendonce-test-{secrets.token_hex(3)}"
        self.environment = os.environ | {
            "PATH": os.pathsep.join([*os.get_exec_path(), sysconfig.get_path("scripts")])
        }
        view = ["config", "view", "--context", context, "--minify", "--flatten", "-o", "json"]
        config = json.loads(self.run("kubectl", *view))
        (chosen,) = config["contexts"]
        config["contexts"] = [chosen | {"name": name} for name in ("hq", "branch")]
        config["current-context"] = ""

        kubeconfig = folder / "kubeconfig"
        kubeconfig.touch(0o600)
        kubeconfig.write_text(json.dumps(config))
        self.callback(kubeconfig.unlink)
        self.environment["KUBECONFIG"] = str(kubeconfig)
        # These would send Helm elsewhere, whatever the kubeconfig says.
        for variable in [it for it in self.environment if it.startswith("HELM_KUBE")]:
            del self.environment[variable]

        self._numbers = itertools.count(1)
        kinds = "namespaces,persistentvolumes,ingressclasses,clusterroles,clusterrolebindings"
        self.callback(self.kubectl, "delete", kinds, "-l", f"{OWNER}={self.name}")

    def run(self, *command, stdin="", check=True):
        """What a command prints."""
        done = subprocess.run(
            [str(word) for word in command],
            input=stdin,
            capture_output=True,
            text=True,
            env=self.environment,
            cwd=self.folder,
            timeout=3 * PATIENCE,
        )
        if check:
            assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
        return done.stdout

    def kubectl(self, *arguments, **options):
        return self.run("kubectl", "--context", "hq", *arguments, **options)

    def create(self, *objects):
        """For objects that belong to no namespace. They last until the end of the run."""
        for each in objects:
            each["metadata"].setdefault("labels", {})[OWNER] = self.name
            self.kubectl("create", "-f", "-", stdin=json.dumps(each))

    @cached_property
    def helm_version(self):
        numbers = re.findall(r"\d+", self.run("helm", "version", "--short"))
        return int(numbers[0]), int(numbers[1])

    @cached_property
    def api_variables(self):
        """Lead a pod straight to the API server, whose certificate may not name its Service."""
        found = self.kubectl("-n", "default", "get", "endpointslice/kubernetes", "-o", "json")
        server = json.loads(found)
        return [
            {"name": "KUBERNETES_SERVICE_HOST", "value": server["endpoints"][0]["addresses"][0]},
            {"name": "KUBERNETES_SERVICE_PORT", "value": str(server["ports"][0]["port"])},
        ]

    def new_name(self):
        return f"{self.name}-{next(self._numbers)}"

    def labels(self, level="restricted"):
        """For a namespace of this run, with its Pod Security level."""
        return {OWNER: self.name, "pod-security.kubernetes.io/enforce": level}

    def namespace(self, purpose, level="restricted"):
        name = f"{self.new_name()}-{purpose}"
        wanted = manifest("v1", "Namespace", name)
        wanted["metadata"]["labels"] = self.labels(level)
        self.create(wanted)
        namespace = Namespace(self, name)
        eventually(lambda: namespace.get("serviceaccounts"), "the namespace's service account")
        return namespace

    def provide_volume(self, namespace, claim):
        """Where nothing provisions volumes, set a folder of one node aside for this claim."""
        if self._provisions_volumes:
            return
        name = f"{namespace.name}-{claim}"
        keeper = self._folder_keeper
        keeper.exec("keeper", "mkdir", "-p", "-m", "777", f"/node/{self.name}/{name}")
        node = keeper.get("pods")[0]["spec"]["nodeName"]
        there = {"matchFields": [{"key": "metadata.name", "operator": "In", "values": [node]}]}
        spec = {
            "capacity": {"storage": "100Gi"},
            "accessModes": ["ReadWriteOnce"],
            "claimRef": {"namespace": namespace.name, "name": claim},
            "hostPath": {"path": f"/var/tmp/{self.name}/{name}"},
            "nodeAffinity": {"required": {"nodeSelectorTerms": [there]}},
        }
        self.create(manifest("v1", "PersistentVolume", name, spec=spec))

    @cached_property
    def _provisions_volumes(self):
        classes = json.loads(self.kubectl("get", "storageclasses", "-o", "json"))["items"]
        marks = (each["metadata"].get("annotations", {}) for each in classes)
        return any(it.get("storageclass.kubernetes.io/is-default-class") == "true" for it in marks)

    @cached_property
    def _folder_keeper(self):
        namespace = self.namespace("volumes", level="privileged")
        container = {"command": IDLE, "securityContext": {"runAsUser": 0}}
        namespace.start_pod("keeper", container, {"/node": {"hostPath": {"path": "/var/tmp"}}})
        self.callback(namespace.exec, "keeper", "rm", "-rf", f"/node/{self.name}")
        return namespace


class Namespace:
    def __init__(self, cluster, name):
        self.cluster, self.name = cluster, name

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.delete()

    def kubectl(self, *arguments, **options):
        return self.cluster.kubectl("-n", self.name, *arguments, **options)

    def helm(self, *arguments, **options):
        command = ["helm", "--kube-context", "hq", "-n", self.name, *arguments]
        return self.cluster.run(*command, **options)

    def get(self, kinds, selector=""):
        return json.loads(self.kubectl("get", kinds, "-l", selector, "-o", "json"))["items"]

    def apply(self, *objects):
        listed = {"apiVersion": "v1", "kind": "List", "items": objects}
        self.kubectl("apply", "-f", "-", stdin=json.dumps(listed))

    def put_secret(self, name, files):
        data = {key: b64encode(content).decode() for key, content in files.items()}
        self.apply(manifest("v1", "Secret", name, data=data))

    def let_read(self, reader, kinds):
        """Allow the pods of the namespace `reader` to watch these kinds of object here."""
        self.kubectl("create", "role", "reader", "--verb=get,list,watch", f"--resource={kinds}")
        account = f"--serviceaccount={reader.name}:default"
        self.kubectl("create", "rolebinding", "reader", "--role=reader", account)

    def exec(self, pod, *command, **options):
        return self.kubectl("exec", pod, "--", *command, **options)

    def start_pod(self, name, container, volumes=None, ports=None):
        """Run a container, by default of the image under test, and wait until it is ready.

        `volumes` maps paths to their sources. `ports` maps those of a Service to the container's.
        """
        volumes, ports = volumes or {}, ports or {}
        names = {path: f"volume-{number}" for number, path in enumerate(volumes)}
        defaults = {
            "name": name,
            "image": self.cluster.image,
            "imagePullPolicy": "IfNotPresent",
            "securityContext": RESTRICTED,
            "volumeMounts": [{"name": names[path], "mountPath": path} for path in volumes],
        }
        if ports:
            probe = {"tcpSocket": {"port": max(ports.values())}, "periodSeconds": 1}
            defaults["startupProbe"] = probe | {"failureThreshold": PATIENCE}
            listed = [{"name": f"p{it}", "port": it, "targetPort": ports[it]} for it in ports]
            spec = {"selector": {"app": name}, "ports": listed}
            self.apply(manifest("v1", "Service", name, spec=spec))
        spec = {
            "containers": [defaults | container],
            "volumes": [{"name": names[path], **source} for path, source in volumes.items()],
            "terminationGracePeriodSeconds": 1,
        }
        pod = manifest("v1", "Pod", name, spec=spec)
        pod["metadata"]["labels"] = {"app": name}
        self.apply(pod)
        self.kubectl("wait", f"pod/{name}", "--for=condition=Ready", f"--timeout={PATIENCE}s")

    def describe(self):
        logs = (
            ["logs", "--prefix", "--tail=40", pod]
            for pod in self.kubectl("get", "pods", "-o", "name").split()
        )
        commands = [["get", "pods,pvc"], ["events"], *logs]
        return "\n".join(self.kubectl(*command, check=False) for command in commands)

    def delete(self):
        """Pods go first and at once, so that the next test has the room that they took."""
        self.kubectl("delete", "deployments", "--all")
        self.kubectl("delete", "pods", "--all", "--now")
        self.cluster.kubectl("delete", "namespace", self.name, "--wait=false", "--ignore-not-found")
