"""Renders the chart, with no cluster, and finds things in the result."""

import json
import re
import shutil
import subprocess
import tomllib
from functools import cache
from pathlib import Path

import yaml

from tests.tools import require

ROOT = Path(__file__).parents[2]
CHART = ROOT / "helm"
EXAMPLES = sorted(path.name.removesuffix("-values.yaml") for path in CHART.glob("ci/*-values.yaml"))


class RefusedError(Exception):
    """Helm would not take the values."""


def helm(*arguments, stdin=""):
    command = [require("helm"), *map(str, arguments)]
    done = subprocess.run(command, input=stdin, capture_output=True, text=True)
    if done.returncode:
        raise RefusedError(done.stdout + done.stderr)
    return done.stdout


def example_file(example):
    return CHART / "ci" / f"{example}-values.yaml"


def render(example, values=None, *, flags=(), release="site", chart=CHART):
    """An example from ci/, or the defaults for None, with `values` and `flags` on top."""
    files = ["-f", example_file(example)] if example else []
    command = ["template", release, chart, "--namespace", "wan", *files, "-f", "-", *flags]
    text = helm(*command, stdin=json.dumps(values or {}))
    return Release(filter(None, yaml.safe_load_all(text)))


def chart_that_finds(found, folder):
    """A copy of the chart whose `lookup` finds this object, as it would in a cluster."""
    chart = shutil.copytree(CHART, folder / "chart")
    objects = {found["metadata"]["name"]: found}
    (chart / "objects.json").write_text(json.dumps(objects))
    question = rf'lookup "\S+" "{found["kind"]}" \.Release\.Namespace'
    answer = 'get (.Files.Get "objects.json" | fromJson)'
    for template in filter(Path.is_file, chart.glob("templates/**/*")):
        template.write_text(re.sub(question, answer, template.read_text()))
    return chart


@cache
def rendered(example):
    """An example as it stands, for tests that only read it."""
    return render(example)


class Release:
    def __init__(self, objects):
        self.objects = list(objects)

    def all(self, kind):
        return [each for each in self.objects if each["kind"] == kind]

    def one(self, kind, component="site"):
        (found,) = [each for each in self.all(kind) if component_of(each) == component]
        return found

    @property
    def pods(self):
        """Each pod or pod template, by component."""
        pods = [each["spec"]["template"] for each in self.all("Deployment")] + self.all("Pod")
        return {component_of(pod): pod for pod in pods}

    def container(self, component="site"):
        (container,) = self.pods[component]["spec"]["containers"]
        return container

    def mounts(self):
        """The site's volumes, by where they are mounted."""
        volumes = {volume["name"]: volume for volume in self.pods["site"]["spec"]["volumes"]}
        return {it["mountPath"]: volumes[it["name"]] for it in self.container()["volumeMounts"]}

    def selected(self, labels):
        """The components whose pods have all of `labels`."""
        pods = self.pods.items()
        return [name for name, pod in pods if labels.items() <= pod["metadata"]["labels"].items()]

    def routes(self):
        """Where each Service's NAME:PORT leads, as a component and a port of its pod."""
        routes = {}
        for service in self.all("Service"):
            (component,) = self.selected(service["spec"]["selector"])
            ports = named_ports(self.container(component))
            for port in service["spec"]["ports"]:
                address = f"{service['metadata']['name']}:{port['port']}"
                routes[address] = component, ports[port["targetPort"]]
        return routes

    @property
    def config(self):
        return tomllib.loads(self.one("ConfigMap")["data"]["sendonce.toml"])


def component_of(resource):
    return resource["metadata"]["labels"]["app.kubernetes.io/component"]


def named_ports(container):
    return {port["name"]: port["containerPort"] for port in container.get("ports", [])}
