"""A real etcd and the servers of a cluster, for `pytest_plugins = ["cluster_rig"]`."""

import signal
import socket
import subprocess
from contextlib import ExitStack

import grpc
import pytest
from conftest import PATIENCE, eventually
from wane.v1 import (
    admin_pb2_grpc,
    cache_pb2,
    cache_pb2_grpc,
    cluster_pb2,
    cluster_pb2_grpc,
)

DIRECT = (("wane-direct", "1"),)


def free_ports(count):
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            for _ in range(count)
        ]
        return [each.getsockname()[1] for each in sockets]


def reason(error):
    """The reason of a failed call. Empty if no server gave one."""
    details = dict(error.trailing_metadata() or ()).get("grpc-status-details-bin", b"")
    # In the encoded ErrorInfo it is the field before the domain.
    head, domain, _ = details.rpartition(b"\x12\x04wane")
    name = head[len(head.rstrip(b"ABCDEFGHIJKLMNOPQRSTUVWXYZ_")) :]
    return name.decode() if domain else ""


def refusal(call, *arguments, **options):
    """The reason for which a call fails, or None if it does not."""
    try:
        call(*arguments, timeout=PATIENCE, **options)
    except grpc.RpcError as error:
        return reason(error)
    return None


class Stubs:
    """A plain gRPC client of one server, which knows nothing of slots."""

    def __init__(self, address):
        self.address = address
        options = [
            ("grpc.enable_http_proxy", 0),
            ("grpc.max_receive_message_length", -1),
        ]
        options += [
            ("grpc.initial_reconnect_backoff_ms", 100),
            ("grpc.max_reconnect_backoff_ms", 100),
        ]
        channel = grpc.insecure_channel(address, options)
        self.cache = cache_pb2_grpc.CacheServiceStub(channel)
        self.admin = admin_pb2_grpc.AdminServiceStub(channel)
        self.cluster = cluster_pb2_grpc.ClusterServiceStub(channel)

    def status(self):
        request = cluster_pb2.GetStatusRequest()
        return self.cluster.GetStatus(request, timeout=PATIENCE, wait_for_ready=True)

    def group(self, name):
        found = [group for group in self.status().groups if group.name == name]
        return found[0] if found else cluster_pb2.GroupStatus()

    def primary(self, group):
        members = self.group(group).members
        return next(
            (
                each.address
                for each in members
                if each.role == cluster_pb2.MEMBER_ROLE_PRIMARY
            ),
            None,
        )

    def settle(self, servers):
        """Waits until so many servers are primaries or replicas, and no slots are to move."""

        def is_settled():
            status = self.status()
            roles = [each.role for group in status.groups for each in group.members]
            working = (cluster_pb2.MEMBER_ROLE_PRIMARY, cluster_pb2.MEMBER_ROLE_REPLICA)
            answered = all(
                group.HasField("keys") for group in status.groups if group.slots
            )
            return (
                status.balanced
                and answered
                and sum(role in working for role in roles) == servers
            )

        eventually("the cluster has settled", is_settled)

    def batch(self, operations, **options):
        outcomes = []
        for start in range(0, len(operations), 5000):
            request = cache_pb2.BatchRequest(
                operations=operations[start : start + 5000]
            )
            outcomes += self.cache.Batch(request, timeout=PATIENCE, **options).outcomes
        return outcomes

    def fill(self, keys, value=b"value", **options):
        sets = [{"set": {"key": key, "value": value, **options}} for key in keys]
        outcomes = self.batch(sets)
        assert all(outcome.set.stored for outcome in outcomes), outcomes[0]

    def read(self, keys):
        outcomes = self.batch([{"get": {"key": key}} for key in keys])
        assert not [each for each in outcomes if each.HasField("failure")][:1]
        return [outcome.get for outcome in outcomes]

    def holds(self, keys):
        return all(found.found for found in self.read(keys))


class Etcd:
    """One member, or several that form a quorum."""

    def __init__(self, folder, members=1, scheme="http", flags=()):
        ports = free_ports(2 * members)
        self.urls = [f"{scheme}://127.0.0.1:{port}" for port in ports[:members]]
        peers = [f"http://127.0.0.1:{port}" for port in ports[members:]]
        everyone = ",".join(f"m{nth}={peer}" for nth, peer in enumerate(peers))
        self.commands = [
            ["etcd", f"--name=m{nth}", f"--data-dir={folder}/etcd-{nth}", *flags]
            + [f"--listen-client-urls={url}", f"--advertise-client-urls={url}"]
            + [f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}"]
            + [f"--initial-cluster={everyone}"]
            for nth, (url, peer) in enumerate(zip(self.urls, peers, strict=True))
        ]
        self.log_path = folder / "etcd.log"
        self.processes = {}
        for nth in range(members):
            self.start(nth)

    def start(self, nth=0):
        with self.log_path.open("ab") as log:
            self.processes[nth] = subprocess.Popen(self.commands[nth], stderr=log)

    def kill(self, nth=0):
        self.processes[nth].kill()
        self.processes[nth].wait()


class Node(Stubs):
    def __init__(self, server):
        super().__init__(server.address())
        self.server = server

    def pause(self):
        self.server.process.send_signal(signal.SIGSTOP)

    def resume(self):
        self.server.process.send_signal(signal.SIGCONT)

    def revive(self):
        """Starts it again on the same address, and does not wait for it."""
        self.server.kill()
        print(self.server.log())
        self.server._spawn(self.address)


class Cluster:
    def __init__(self, start_server, etcd):
        self.start_server = start_server
        self.etcd = etcd
        self.nodes = []
        self.flags = []

    def calm(self):
        """For tests without a crash: a stall of a busy machine must not end a lease."""
        self.flags = ["--failover-timeout", "30s"]
        return self

    def add(self, group, *flags):
        joining = ["--etcd", ",".join(self.etcd.urls), "--group", group]
        flags = [*joining, "--threads", 1, *self.flags, *flags]
        self.nodes.append(Node(self.start_server(*flags, wait=False)))
        return self.nodes[-1]

    def form(self, groups, *flags):
        """Starts a server for each letter of `groups`, such as "aabb", and waits for them all."""
        added = [self.add(group, *flags) for group in groups]
        self.settle()
        return added

    def live(self):
        return [node for node in self.nodes if node.server.process.poll() is None]

    def settle(self):
        for node in self.live():
            node.settle(len(self.live()))

    def primary(self, group):
        def find():
            address = self.live()[-1].primary(group)
            return next((node for node in self.live() if node.address == address), None)

        return eventually(f"{group} has a primary", find)

    def drain(self, group):
        self.live()[-1].cluster.Drain(
            cluster_pb2.DrainRequest(group=group), timeout=PATIENCE
        )


@pytest.fixture
def start_cluster(start_server, tmp_path):
    """Takes the options of `Etcd`."""
    started = []

    def start(**options):
        started.append(Etcd(tmp_path, **options))
        return Cluster(start_server, started[-1])

    yield start
    for etcd in started:
        for nth in etcd.processes:
            etcd.kill(nth)


@pytest.fixture
def cluster(start_cluster):
    return start_cluster()
