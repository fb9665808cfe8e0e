"""Renders k8s/, and plays the kubelet for what comes out: each pod becomes a Docker container.

A pod gets its own command, variables, user, read-only root, memory limit, Secrets and volumes, and
the names that its Services give it. Scheduling, policies and rollouts are not imitated.
"""

import functools
import http.client
import math
import os
import re
import secrets

import pytest
import yaml
from conftest import ROOT, eventually
from containers import run

K8S = ROOT / "k8s"
ADMIN, WRITER, PEER = (secrets.token_hex(24) for _ in range(3))


@functools.cache
def render(folder):
    return list(yaml.safe_load_all(run("kubectl", "kustomize", K8S / folder).stdout))


def of_kind(objects, *kinds):
    return [each for each in objects if each["kind"] in kinds]


def selects(selector, labels):
    return selector.items() <= labels.items()


def quantity(text):
    number, unit = re.fullmatch(r"(\d+)(\D*)", str(text)).groups()
    return int(number) * {"": 1, "m": 1e-3, "Mi": 1 << 20, "Gi": 1 << 30}[unit]


def expand(text, variables):
    """Fills in `$(NAME)`. Kubernetes would keep an unknown name as it is, which is never meant."""
    return re.sub(r"\$\((\w+)\)", lambda name: variables[name[1]], text)


class Pod:
    def __init__(self, workload, name, kubelet):
        self.workload, self.name, self.kubelet = workload, name, kubelet
        self.namespace = workload["metadata"]["namespace"]
        self.labels = workload["spec"]["template"]["metadata"]["labels"]
        self.spec = workload["spec"]["template"]["spec"]
        [self.main] = self.spec["containers"]
        self.container = kubelet.docker.run(*self._docker_arguments())

    def port(self, name):
        ports = {port["name"]: port["containerPort"] for port in self.main["ports"]}
        return ports[name]

    def get(self, port, path):
        """The status of an HTTP request, or None if there is no answer."""
        self.container.assert_running()
        client = http.client.HTTPConnection(self.container.ip(), self.port(port), 10)
        try:
            client.request("GET", path)
            return client.getresponse().status
        except OSError:
            return None
        finally:
            client.close()

    def passes(self, probe):
        return self.get(**self.main[probe]["httpGet"]) == 200

    def wait_until_ready(self):
        for probe in ["startupProbe", "livenessProbe", "readinessProbe"]:
            if probe in self.main:
                passes = functools.partial(self.passes, probe)
                eventually(f"{self.name} passes its {probe}", passes)

    def terminate(self):
        run("docker", "kill", "--signal", "TERM", self.container.name)

    def restart(self):
        """Stops the pod within its grace period, and starts it again with the same volumes."""
        grace = self.spec["terminationGracePeriodSeconds"]
        run("docker", "stop", "--timeout", grace, self.container.name)
        assert self.container.wait() == 0, self.container.log()
        run("docker", "start", self.container.name)
        self.wait_until_ready()

    def _docker_arguments(self):
        user, security = self.spec["securityContext"], self.main["securityContext"]
        memory = quantity(self.main["resources"]["limits"]["memory"])
        variables = self._variables()
        options = [
            f"--hostname={self.name}",
            f"--user={user['runAsUser']}:{user['runAsGroup']}",
            f"--read-only={security['readOnlyRootFilesystem']}",
            f"--security-opt=no-new-privileges={not security['allowPrivilegeEscalation']}",
            f"--memory={memory}",
            f"--memory-swap={memory}",
        ]
        options += [f"--cap-drop={name}" for name in security["capabilities"]["drop"]]
        options += [f"--env={name}={value}" for name, value in variables.items()]
        options += [f"--network-alias={name}" for name in self._dns_names()]
        for mount in self.main.get("volumeMounts", []):
            mode = "ro" if mount.get("readOnly") else "rw"
            folder = self._volume(mount["name"], user["fsGroup"])
            options += [f"--volume={folder}:{mount['mountPath']}:{mode}"]
        if "fsGroup" in user:
            options += [f"--group-add={user['fsGroup']}"]
        words = self.main.get("command", []) + self.main.get("args", [])
        words = [expand(word, variables) for word in words]
        if "command" in self.main:
            options += [f"--entrypoint={words.pop(0)}"]
        return [*options, self.kubelet.image(self.main["image"]), *words]

    def _variables(self):
        variables = {}
        for variable in self.main["env"]:
            if "value" in variable:
                variables[variable["name"]] = expand(variable["value"], variables)
            else:
                variables[variable["name"]] = self._look_up(variable["valueFrom"])
        return variables

    def _look_up(self, source):
        match source:
            case {"secretKeyRef": {"name": name, "key": key}}:
                return self.kubelet.secrets[name][key]
            case {"resourceFieldRef": {"resource": "requests.cpu"}}:
                return math.ceil(quantity(self.main["resources"]["requests"]["cpu"]))
        fields = {f"metadata.labels['{key}']": v for key, v in self.labels.items()}
        fields |= {"metadata.name": self.name, "metadata.namespace": self.namespace}
        return fields[source["fieldRef"]["fieldPath"]]

    def _dns_names(self):
        for service in of_kind(self.kubelet.objects, "Service"):
            name = service["metadata"]["name"]
            if selects(service["spec"]["selector"], self.labels):
                if name == self.workload["spec"].get("serviceName"):
                    name = f"{self.name}.{name}"
                yield from [name, f"{name}.{self.namespace}.svc"]

    def _volume(self, name, group):
        """A folder that belongs to root and to the pod's group, as the kubelet leaves it."""
        folder = self.kubelet.folder / self.name / name
        folder.mkdir(parents=True)
        os.chown(folder, 0, group)
        folder.chmod(0o2770)
        claims = self.workload["spec"].get("volumeClaimTemplates", [])
        if name not in [claim["metadata"]["name"] for claim in claims]:
            [secret] = [v["secret"] for v in self.spec["volumes"] if v["name"] == name]
            data = self.kubelet.secrets[secret["secretName"]]
            for item in secret.get("items", [{"key": k, "path": k} for k in data]):
                (folder / item["path"]).write_text(data[item["key"]])
                (folder / item["path"]).chmod(secret["defaultMode"])
        return folder


class Kubelet:
    """`secrets` holds the data that the user would have put into each Secret."""

    def __init__(self, docker, images, folder, secrets):
        self.docker, self.images = docker, images
        self.folder, self.secrets = folder, secrets
        self.objects = []

    def image(self, name):
        return self.images.wane if name.startswith("wane:") else self.images.etcd

    def combine(self, folder, *components):
        """The folder of a user's own overlay, which adds components to one of ours."""
        paths = [K8S / folder, *(K8S / "components" / name for name in components)]
        resource, *components = (os.path.relpath(path, self.folder) for path in paths)
        own = {"namespace": "wane", "resources": [resource], "components": components}
        (self.folder / "kustomization.yaml").write_text(yaml.safe_dump(own))
        return self.folder

    def apply(self, folder):
        """Starts all pods of an overlay at once, and returns them by name when they are ready."""
        objects = render(folder)
        self.objects += objects
        pods = {}
        for workload in of_kind(objects, "StatefulSet", "Job"):
            for ordinal in range(workload["spec"].get("replicas", 1)):
                name = f"{workload['metadata']['name']}-{ordinal}"
                pods[name] = Pod(workload, name, self)
        for pod in pods.values():
            pod.wait_until_ready()
        return pods


@pytest.fixture
def kubelet(docker, images, tmp_path):
    tokens = {
        "tokens": f"{ADMIN} admin\n{WRITER} write\n{PEER} admin\n",
        "peer-token": PEER,
        "loadtest-token": WRITER,
    }
    return Kubelet(docker, images, tmp_path, {"wane-tokens": tokens})


def wane(pod, *arguments, check=True):
    """Runs the CLI as `kubectl exec` would."""
    return pod.container.exec("wane", "--token", ADMIN, *arguments, check=check)
