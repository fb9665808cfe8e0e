"""The cluster overlay's pods, and the Compose file, each form three groups of two."""

import os

import grpc
import pytest
from conftest import eventually
from containers import run, unique
from pods import K8S, PEER, wane
from wane.v1 import cache_pb2, cache_pb2_grpc, cluster_pb2, cluster_pb2_grpc

pytest_plugins = ["containers", "pods"]

KEYS = [f"key-{number}" for number in range(30)]
OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.max_reconnect_backoff_ms", 500)]
TOKEN = [("authorization", f"Bearer {PEER}")]


def wait_until_formed(channel):
    def groups():
        cluster = cluster_pb2_grpc.ClusterServiceStub(channel)
        try:
            status = cluster.GetStatus(cluster_pb2.GetStatusRequest(), 10, TOKEN)
        except grpc.RpcError as error:
            assert error.code() == grpc.StatusCode.UNAVAILABLE, error
            return None
        pair = [cluster_pb2.MEMBER_ROLE_PRIMARY, cluster_pb2.MEMBER_ROLE_REPLICA]
        roles = [[member.role for member in group.members] for group in status.groups]
        return status.balanced and roles == [pair] * 3 and status.groups

    return eventually("three groups have a primary, a replica and slots", groups, 180)


def fill(channel):
    sets = [{"set": {"key": key.encode(), "value": b"kept"}} for key in KEYS]
    cache = cache_pb2_grpc.CacheServiceStub(channel)
    outcomes = cache.Batch(cache_pb2.BatchRequest(operations=sets), 60, TOKEN).outcomes
    assert [outcome for outcome in outcomes if not outcome.HasField("set")] == []


def test_the_overlay_forms_a_cluster_that_outlasts_a_primarys_restart(kubelet):
    pods = kubelet.apply("overlays/cluster")
    seed = pods["wane-a-0"]
    channel = grpc.insecure_channel(f"{seed.container.ip()}:50051", OPTIONS)
    groups = wait_until_formed(channel)
    assert [group.name for group in groups] == ["wane-a", "wane-b", "wane-c"]
    fill(channel)

    pods[groups[1].members[0].address.partition(".")[0]].restart()
    assert all(group.keys for group in wait_until_formed(channel))
    listed = wane(seed, "--server", "wane.wane.svc:50051", "scan").stdout
    assert sorted(listed.split()) == sorted(KEYS)


@pytest.fixture
def compose(images):
    own = {"WANE_IMAGE": images.wane, "ETCD_IMAGE": images.etcd, "WANE_HOST_PORT": "0"}
    command = ["docker-compose", "-f", K8S / "compose.yaml", "-p", unique("compose")]

    def compose(*arguments):
        return run(*command, *arguments, env=os.environ | own).stdout

    yield compose
    print(compose("logs", "--no-color"))
    compose("down", "--volumes", "--timeout", "0")


def test_the_compose_file_forms_the_same_cluster(compose):
    compose("up", "--detach")
    published = compose("port", "a-0", "50051").strip()
    channel = grpc.insecure_channel(published, OPTIONS)
    assert [group.name for group in wait_until_formed(channel)] == ["a", "b", "c"]
    fill(channel)
    assert compose("run", "--rm", "-T", "wane", "get", KEYS[0]) == "kept"
    assert "c-1:50051" in compose("run", "--rm", "-T", "wane", "cluster", "status")
