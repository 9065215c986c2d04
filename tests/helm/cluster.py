"""Plays Kubernetes for one release: pods are processes, volumes are folders, and ports are free
ones on loopback. All else is run as the chart rendered it."""

import base64
import re
import socket
import subprocess
import sys
import tempfile
import urllib.request
from contextlib import ExitStack
from pathlib import Path

from tests.helm.chart import named_ports
from tests.rig import HOST, Process, environment, free_port, wait_until
from tests.tools import require

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
_OUTSIDE = re.compile(r"\.example\.com|\.internal")


class Cluster(ExitStack):
    """`secrets` maps name to key to bytes. `outside` maps each address beyond it to a local one."""

    def __init__(self, release, folder, secrets, outside):
        super().__init__()
        self.release, self.folder, self._outside = release, folder, outside
        self._secrets = secrets | {
            each["metadata"]["name"]: {k: base64.b64decode(v) for k, v in each["data"].items()}
            for each in release.all("Secret")
        }
        self._ports = {
            (component, port): free_port()
            for component in release.pods
            for port in named_ports(release.container(component)).values()
        }
        self._claims = {
            each["metadata"]["name"]: self.new_folder()
            for each in release.all("PersistentVolumeClaim")
        }

    def new_folder(self):
        return Path(tempfile.mkdtemp(dir=self.folder))

    def service(self, address):
        """The local port behind a Service's NAME:PORT."""
        return self._ports[self.release.routes()[address]]

    def port(self, component, name):
        return self._ports[component, named_ports(self.release.container(component))[name]]

    def secret(self, name, key):
        return self._secrets[name][key]

    def claim(self, name):
        return self._claims[name]

    def start(self, component):
        pod = Pod(self, component)
        # Redis listens on every address unless it is told otherwise.
        confine = ["--bind", HOST] if component == "redis" else []
        pod.process = self.enter_context(Process([*pod.argv, *confine], pod.env))
        return pod

    def resolve(self, text):
        """Put local addresses in place of those of Services and of the outside world."""
        services = {name: f"{HOST}:{self.service(name)}" for name in self.release.routes()}
        for address, local in (services | self._outside).items():
            text = re.sub(rf"(?<![\w.-]){re.escape(address)}(?![\w.:-])", local, text)
        assert not _OUTSIDE.search(text), f"an address would lead off this machine:\n{text}"
        return text


class Pod:
    def __init__(self, cluster, component):
        self._cluster, self._component = cluster, component
        self.container = cluster.release.container(component)
        self._ports = {
            str(number): str(cluster.port(component, name))
            for name, number in named_ports(self.container).items()
        }
        self._mount_volumes()
        self.env = {each["name"]: self._value_of(each) for each in self.container.get("env", [])}
        self.argv = self._command(self.container["command"] + self.container["args"])
        self.process = None

    def run(self, *more):
        """Run the container's command to its end."""
        return self._run([*self.argv, *more])

    def passes(self, kind):
        """Whether a probe, such as "readiness", succeeds now."""
        assert self.process.running, self.process.log
        probe = self.container[f"{kind}Probe"]
        if "exec" in probe:
            return self._run(self._command(probe["exec"]["command"])).returncode == 0
        action = probe.get("httpGet") or probe["tcpSocket"]
        port = self._cluster.port(self._component, action["port"])
        timeout = probe["timeoutSeconds"]
        try:
            if "path" in action:
                _DIRECT.open(f"http://{HOST}:{port}{action['path']}", timeout=timeout).close()
            else:
                socket.create_connection((HOST, port), timeout).close()
        except OSError:
            return False
        return True

    def wait_for(self, kind):
        wait_until(lambda: self.passes(kind), what=f"the {self._component}'s {kind} probe")
        return self

    def _run(self, argv):
        # The image has `sendonce` on its PATH.
        env = environment(self.env)
        env["PATH"] = f"{Path(require('sendonce')).parent}:{env['PATH']}"
        return subprocess.run(argv, env=env, capture_output=True, text=True, timeout=60)

    def _mount_volumes(self):
        spec = self._cluster.release.pods[self._component]["spec"]
        volumes = {volume["name"]: volume for volume in spec.get("volumes", [])}
        mounts = {
            m["mountPath"]: volumes[m["name"]] for m in self.container.get("volumeMounts", [])
        }
        self._folders = {path: self._folder_for(volume) for path, volume in mounts.items()}
        for path, volume in mounts.items():
            for name, data in self._files_in(volume):
                file = self._folders[path] / name
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_bytes(data)
                file.chmod(volume["projected"]["defaultMode"])

    def _folder_for(self, volume):
        if claim := volume.get("persistentVolumeClaim"):
            return self._cluster.claim(claim["claimName"])
        return self._cluster.new_folder()

    def _files_in(self, volume):
        maps = {m["metadata"]["name"]: m["data"] for m in self._cluster.release.all("ConfigMap")}
        for source in volume.get("projected", {}).get("sources", []):
            if secret := source.get("secret"):
                for item in secret["items"]:
                    yield item["path"], self._cluster.secret(secret["name"], item["key"])
            else:
                for name, text in maps[source["configMap"]["name"]].items():
                    yield name, self._localize(text).encode()

    def _value_of(self, variable):
        if "value" in variable:
            return self._localize(variable["value"])
        source = variable["valueFrom"]["secretKeyRef"]
        return self._localize(self._cluster.secret(source["name"], source["key"]).decode())

    def _command(self, words):
        program, *arguments = (
            re.sub(r"\$\((\w+)\)", lambda match: self.env[match[1]], self._localize(word))
            for word in words
        )
        program = sys.executable if program == "python" else require(program)
        return [program, *(self._ports.get(word, word) for word in arguments)]

    def _localize(self, text):
        # A listener on a port that the pod doesn't declare is a KeyError.
        text = re.sub(r'":(\d+)"', lambda match: f'"{HOST}:{self._ports[match[1]]}"', text)
        for path, folder in self._folders.items():
            text = re.sub(rf'(^|"){re.escape(path)}\b', rf"\g<1>{folder}", text)
        return self._cluster.resolve(text)
