"""Servers in containers are cut off from etcd or from each other, but never from the clients."""

import pytest
from cluster_history import Load, Rivals
from cluster_rig import DIRECT, Stubs, refusal
from conftest import eventually
from containers import run, unique
from wane.v1 import cache_pb2

pytest_plugins = ["containers"]


def network(*arguments):
    run("docker", "network", *arguments)


class Wiring:
    """A network for etcd and one between the servers, beside the one that the clients use."""

    def __init__(self, docker, images):
        self.docker, self.images = docker, images
        self.networks = {purpose: unique(purpose) for purpose in ("etcd", "peers")}
        for name in self.networks.values():
            network("create", "--internal", name)

    def start_etcd(self):
        urls = ["--listen-client-urls=http://0.0.0.0:2379"]
        urls += ["--advertise-client-urls=http://etcd:2379"]
        etcd = self.docker.create(self.images.etcd, "etcd", "--data-dir=/data", *urls)
        network("connect", "--alias=etcd", self.networks["etcd"], etcd.name)
        run("docker", "start", etcd.name)

    def start_server(self, name, *flags):
        flags = ["--listen=0.0.0.0:50051", "--allow-anonymous", "--threads=1", *flags]
        flags += ["--etcd=etcd:2379", "--group=a", f"--advertise={name}:50051"]
        server = self.docker.run("--entrypoint=wane-server", self.images.wane, *flags)
        node = Stubs(f"{server.ip()}:50051")
        node.name, node.container = name, server.name
        self.join(node, "peers", "etcd")
        return node

    def join(self, node, *purposes):
        for purpose in purposes:
            alias = [f"--alias={node.name}"] if purpose == "peers" else []
            network("connect", *alias, self.networks[purpose], node.container)

    def cut(self, node, *purposes):
        for purpose in purposes:
            network("disconnect", self.networks[purpose], node.container)

    def remove(self):
        self.docker.remove_containers()
        network("rm", *self.networks.values())


@pytest.fixture
def wiring(docker, images):
    wiring = Wiring(docker, images)
    yield wiring
    wiring.remove()


# Without synchronous replicas, nothing but its own clock stops a primary that is cut off.
@pytest.mark.parametrize(
    ("servers", "sync_replicas", "cuts"),
    [(3, 1, [["etcd"], ["peers", "etcd"]]), (2, 0, [["etcd"]])],
    ids=["synchronous", "asynchronous"],
)
def test_a_primary_that_is_cut_off_stops_before_another_starts(
    wiring, servers, sync_replicas, cuts
):
    wiring.start_etcd()
    flag, lossy = f"--sync-replicas={sync_replicas}", not sync_replicas
    nodes = [wiring.start_server(f"server-{nth}", flag) for nth in range(servers)]
    for node in nodes:
        node.settle(servers)
    first_term = nodes[0].group("a").term

    with Load(nodes, lossy) as load, Rivals(nodes) as rivals:
        for networks in cuts:
            load.go_on(10)
            address = eventually("there is a primary", lambda: nodes[0].primary("a"))
            [isolated] = [node for node in nodes if address.startswith(node.name)]
            wiring.cut(isolated, *networks)
            rivals.await_write(lambda by, old=isolated.address: by != old)
            read = cache_pb2.GetRequest()
            assert refusal(isolated.cache.Get, read, metadata=DIRECT) == "NO_PRIMARY"
            wiring.join(isolated, *networks)
            for node in nodes:
                node.settle(servers)
        load.go_on(10)
    load.audit(nodes[0])
    rivals.check(changes=nodes[0].group("a").term - first_term, lossy=lossy)
