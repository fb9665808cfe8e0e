"""Every overlay renders, fits Kubernetes' schemas, and hangs together."""

import copy
import re
import tomllib

import kubernetes_validate
import pytest
from conftest import BIN, ROOT
from containers import run
from pods import K8S, of_kind, render, selects

FOLDERS = ["base", *sorted(f"overlays/{f.name}" for f in (K8S / "overlays").iterdir())]
# The oldest release that the docs promise, and the newest that has schemas.
RELEASES = ["1.25", "1.37"]

each_folder = pytest.mark.parametrize("folder", FOLDERS)


def templates(objects):
    return [each["spec"]["template"] for each in of_kind(objects, "StatefulSet", "Job")]


def chosen(objects, selector):
    pods = templates(objects)
    return [pod for pod in pods if selects(selector, pod["metadata"]["labels"])]


def port_names(pod):
    return [port["name"] for port in pod["spec"]["containers"][0]["ports"]]


@each_folder
@pytest.mark.parametrize("release", RELEASES)
def test_every_object_fits_the_strict_schema(folder, release):
    for each in render(folder):
        # The Prometheus Operator's kinds have no schema here. test_metrics.py checks the rules.
        if each["kind"] not in ["PodMonitor", "PrometheusRule"]:
            assert kubernetes_validate.validate(each, release, strict=True) == release


def test_the_strict_schema_catches_a_misspelled_field():
    [server] = copy.deepcopy(of_kind(render("base"), "StatefulSet"))
    server["spec"]["template"]["spec"]["containers"][0]["readynessProbe"] = {}
    with pytest.raises(kubernetes_validate.ValidationError, match="readynessProbe"):
        kubernetes_validate.validate(server, RELEASES[-1], strict=True)


@each_folder
def test_every_pod_meets_the_restricted_profile(folder):
    for pod in (template["spec"] for template in templates(render(folder))):
        assert pod["securityContext"]["runAsNonRoot"]
        assert pod["securityContext"]["runAsUser"] != 0
        assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        assert not pod.keys() & {"hostNetwork", "hostPID", "hostIPC", "initContainers"}
        assert all(v.keys() == {"name", "secret"} for v in pod.get("volumes", []))
        assert pod["enableServiceLinks"] is False
        assert pod["automountServiceAccountToken"] is False
        for container in pod["containers"]:
            assert not any("hostPort" in port for port in container.get("ports", []))
            assert container["securityContext"] == {
                "allowPrivilegeEscalation": False,
                "readOnlyRootFilesystem": True,
                "capabilities": {"drop": ["ALL"]},
            }


@each_folder
def test_no_secret_has_a_value(folder):
    for secret in of_kind(render(folder), "Secret"):
        assert not secret.keys() & {"data", "stringData"}


@each_folder
def test_every_variable_is_one_that_this_release_reads(folder):
    """The programs ignore a misspelled variable, so nothing else would notice one."""
    programs = ["wane-server", "wane", "wane-loadtest"]
    helps = "".join(run(BIN / program, "--help").stdout for program in programs)
    known = set(re.findall(r"WANE_\w+", helps))
    workspace = tomllib.loads((ROOT / "Cargo.toml").read_text())["workspace"]
    for pod in chosen(render(folder), {"app.kubernetes.io/name": "wane"}):
        [container] = pod["spec"]["containers"]
        names = {variable["name"] for variable in container["env"]}
        assert names - known <= {"POD_NAME", "POD_NAMESPACE"}
        assert container["image"] == f"wane:{workspace['package']['version']}"


@each_folder
def test_every_selector_finds_pods_with_the_ports_that_it_names(folder):
    objects = render(folder)
    for each in objects:
        match each["kind"], each.get("spec"):
            case "Service", {"selector": selector, "ports": ports}:
                names = [port["targetPort"] for port in ports]
            case "PodMonitor", {"selector": {"matchLabels": selector}} as spec:
                names = [endpoint["port"] for endpoint in spec["podMetricsEndpoints"]]
            case "NetworkPolicy", {"podSelector": {"matchLabels": selector}}:
                names = []
            case (("StatefulSet" | "PodDisruptionBudget"), spec):
                selector, names = spec["selector"]["matchLabels"], []
                assert len(chosen(objects, selector)) == 1, each
            case _:
                continue
        assert chosen(objects, selector), each
        for pod in chosen(objects, selector):
            assert set(names) <= set(port_names(pod)), each


def test_a_group_is_kept_apart_and_has_a_disruption_budget():
    objects = render("overlays/cluster")
    sets = of_kind(objects, "StatefulSet")
    sizes = {each["metadata"]["name"]: each["spec"]["replicas"] for each in sets}
    assert sizes == {"wane-a": 2, "wane-b": 2, "wane-c": 2, "etcd": 3}
    budgets = [each["spec"] for each in of_kind(objects, "PodDisruptionBudget")]
    for each in sets:
        pod = each["spec"]["template"]
        apart = pod["spec"]["affinity"]["podAntiAffinity"]
        [term] = apart["requiredDuringSchedulingIgnoredDuringExecution"]
        assert chosen(objects, term["labelSelector"]["matchLabels"]) == [pod]
        assert {"maxUnavailable": 1, "selector": each["spec"]["selector"]} in budgets
