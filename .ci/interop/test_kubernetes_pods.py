"""The pods of each overlay work when the image runs as their manifests say."""

import json

import pytest
import redis
from conftest import eventually
from containers import run
from pods import ADMIN, WRITER, quantity, wane

pytest_plugins = ["containers", "pods"]

# Those that docs/kubernetes.md asks for.
CERTIFICATE_NAMES = ["wane", "wane.wane.svc", "*.wane-pods.wane.svc", "localhost"]


@pytest.fixture
def certificate(kubelet, tmp_path):
    new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1"
    names = ",".join(f"DNS:{name}" for name in CERTIFICATE_NAMES)
    authority = "-subj /CN=wane-ca -keyout ca.key -out ca.crt"
    server = "-subj /CN=wane -keyout tls.key -out tls.crt -CA ca.crt -CAkey ca.key"
    server += f" -addext basicConstraints=CA:FALSE -addext subjectAltName={names}"
    for rest in [authority, server]:
        run(*new.split(), *rest.split(), cwd=tmp_path)
    files = ["tls.crt", "tls.key", "ca.crt"]
    kubelet.secrets["wane-tls"] = {f: (tmp_path / f).read_text() for f in files}


def value(pod, key, *flags):
    return wane(pod, "get", key, *flags, check=False).stdout


def test_the_base_serves_both_protocols_only_to_those_with_a_token(kubelet):
    pod = kubelet.apply("base")["wane-0"]
    wane(pod, "--server", "wane.wane.svc:50051", "set", "greeting", "hello")
    address = pod.container.ip(), pod.port("resp")
    assert redis.Redis(*address, password=WRITER).get("greeting") == b"hello"

    assert pod.container.exec("wane", "get", "greeting", check=False).returncode == 3
    with pytest.raises(redis.AuthenticationError):
        redis.Redis(*address, retry=None).get("greeting")

    log = [json.loads(line) for line in pod.container.log().splitlines()]
    [started] = [line for line in log if line["message"] == "started"]
    limit = quantity(pod.main["resources"]["limits"]["memory"])
    assert (started["threads"], started["max_memory"]) == (1, limit * 3 // 4)
    assert {line["level"] for line in log} == {"INFO"}


def test_a_terminating_pod_turns_unready_and_serves_on_before_it_ends(kubelet):
    pod = kubelet.apply("base")["wane-0"]
    cache = redis.Redis(pod.container.ip(), pod.port("resp"), password=WRITER)
    pod.terminate()
    eventually("it is unready", lambda: pod.get("metrics", "/readyz") == 503)
    assert cache.set("late", "write")
    assert pod.container.wait() == 0


def test_the_load_test_job_succeeds(kubelet):
    server = kubelet.apply("overlays/monitoring")["wane-0"]
    job = kubelet.apply("overlays/loadtest")["wane-loadtest-0"]
    assert job.container.wait() == 0
    assert "lt:" in wane(server, "scan", "--prefix", "lt:").stdout


def test_under_tls_probes_pass_and_plain_text_fails(kubelet, certificate):
    pod = kubelet.apply("overlays/tls")["wane-0"]
    wane(pod, "set", "greeting", "hello")
    for name in ["wane", "wane.wane.svc", "wane-0.wane-pods.wane.svc"]:
        assert value(pod, "greeting", "--server", f"{name}:50051") == "hello"
    with pytest.raises(redis.RedisError):
        redis.Redis(pod.container.ip(), 6379, password=ADMIN, retry=None).ping()


def test_a_replica_follows_over_tls_when_the_components_are_combined(
    kubelet, certificate
):
    pods = kubelet.apply(kubelet.combine("overlays/replicated", "tls", "monitoring"))
    wane(pods["wane-0"], "set", "greeting", "hello")
    replica = pods["wane-replica-0"]
    eventually("the replica has it", lambda: value(replica, "greeting") == "hello")


def test_a_client_rides_out_the_restart_of_a_primary_that_keeps_its_keys(kubelet):
    pods = kubelet.apply("overlays/replicated")
    primary, replica = pods["wane-0"], pods["wane-replica-0"]
    wane(replica, "--server", "wane:50051", "set", "before", "1")
    assert wane(replica, "set", "refused", "1", check=False).returncode == 3

    flags = "--protocol=client --rate=100 --connections=2 --keys=100 --timeout=60s"
    load = kubelet.docker.run(
        *["--entrypoint=wane-loadtest", kubelet.images.wane, "run", "--json"],
        *["--server=wane:50051", f"--token={WRITER}", "--duration=10m", *flags.split()],
    )
    keys = ["scan", "--prefix", "lt:"]
    eventually("the load has begun", lambda: wane(primary, *keys).stdout)
    primary.restart()
    assert value(primary, "before") == "1"
    cache = redis.Redis(primary.container.ip(), 6379, password=WRITER)
    eventually("the load is back", lambda: cache.info()["keyspace_hits"] > 200)
    run("docker", "kill", "--signal", "INT", load.name)
    load.wait()
    faults = json.loads(run("docker", "logs", load.name).stdout)["faults"]
    assert not any(faults.values()), faults

    wane(primary, "set", "after", "2")
    reads = ["--server", "wane-replica:50051"]
    eventually("the replica follows", lambda: value(primary, "after", *reads) == "2")
