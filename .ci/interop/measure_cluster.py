"""Prints the figures of docs/cluster.md. It is no part of CI, and wants an idle machine:

cargo build --release --workspace --bins --example steady_load
WANE_BIN=target/release pytest -s .ci/interop/measure_cluster.py
"""

import json
import re
import statistics
import subprocess
import time

import pytest
from cluster_history import faults, steady_load
from conftest import BIN, eventually
from wane.v1 import cluster_pb2

pytest_plugins = ["cluster_rig"]


def loadtest(address, flags):
    """The operations a second."""
    command = [BIN / "wane-loadtest", "run", "--json", "--server", address]
    done = subprocess.run(command + flags.split(), capture_output=True, check=True)
    return round(json.loads(done.stdout)["measurements"][0]["rate"])


def spread(values):
    return f"median {statistics.median(values)}, {min(values)} to {max(values)}"


@pytest.mark.parametrize("end", ["kill", "stop"])
@pytest.mark.parametrize("sync_replicas", [0, 1])
def test_failover(cluster, tmp_path, end, sync_replicas):
    nodes = cluster.form("a" * (2 + sync_replicas), "--sync-replicas", sync_replicas)
    pauses = []
    for nth in range(7):
        primary = cluster.primary("a")
        with steady_load(nodes[0], tmp_path) as go_on:
            # Spreads the crashes over the half second between two renewals.
            time.sleep(nth / 14)
            getattr(primary.server, end)()
            cluster.settle()
            totals = go_on("calls")
        assert end == "kill" or not faults(totals)
        pauses.append(totals["longest_ms"])
        primary.revive()
        cluster.settle()
    print(f"\n{end}, {sync_replicas=}: the longest call in ms: {spread(pauses)}")


def test_forwarding(cluster, start_server):
    owner, forwarder = cluster.form("ab")
    cluster.drain("b")
    cluster.settle()
    servers = {
        "single": start_server("--threads", 1).address(),
        "owner": owner.address,
        "forwarder": forwarder.address,
    }
    for shape in [
        "--protocol unary --connections 1 --depth 1",
        "--connections 16 --depth 64",
        "--protocol client --connections 1 --depth 1",
        "--protocol client --connections 4 --depth 256",
    ]:
        runs = {name: [] for name in servers}
        for _ in range(3):
            for name, address in servers.items():
                runs[name].append(
                    loadtest(address, f"{shape} --duration 1500ms --warm-up 300ms")
                )
        for name, results in runs.items():
            print(f"\n{shape}, {name}: {spread(results)} a second")


@pytest.mark.parametrize("groups", ["ab", "aabb"])
def test_move(cluster, tmp_path, groups):
    nodes = cluster.form(groups, "--max-memory", "1GiB")
    cluster.drain("b")
    cluster.settle()
    source = cluster.primary("a")
    loadtest(source.address, "--keys 2M --ttl 1h --duration 100ms --warm-up 0s")
    cluster.settle()
    with steady_load(nodes[0], tmp_path) as go_on:
        source.cluster.Drain(cluster_pb2.DrainRequest(group="b", cancel=True))
        eventually("b has slots", lambda: source.group("b").slots)
        cluster.settle()
        go_on()
        totals = go_on()
    moves = [line for line in source.server.log().splitlines() if "moved" in line]
    print(f"\n{groups}: {source.group('b').keys} keys, {moves[-1]}, {totals}")
    assert not faults(totals)


def test_move_under_full_load(cluster):
    cluster.form("aabb", "--max-memory", "1GiB")
    cluster.drain("b")
    cluster.settle()
    source = cluster.primary("a")
    keys = "--keys 2M --ttl 1h --warm-up 0s"
    loadtest(source.address, f"{keys} --duration 100ms")
    source.cluster.Drain(cluster_pb2.DrainRequest(group="b", cancel=True))
    writes = "--protocol client --depth 64 --operations get:0.5,set:0.5"
    rate = loadtest(source.address, f"{keys} {writes} --no-fill --duration 25s")
    print(
        f"\nbeside {rate} operations a second: {re.findall('mov.*', source.server.log())}"
    )
