"""The Rust client and the `wane` command in a cluster."""

import json
import re
import socket
import subprocess

from cluster_history import faults, steady_load
from cluster_rig import Node
from conftest import BIN, eventually

pytest_plugins = ["cluster_rig"]

KEYS = [f"key-{nth}" for nth in range(12)]


def wane(node, *words, status=0):
    command = [BIN / "wane", "--server", node.address, *words]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=120, check=False
    )
    assert done.returncode == status, done.stderr
    return done.stderr if status else done.stdout


def test_restarting_every_server_and_resharding_fail_no_call(cluster, tmp_path):
    nodes = cluster.calm().form("aabb")
    with steady_load(nodes[0], tmp_path) as go_on:
        # The primary first, so that each group hands over twice.
        for group in "ab":
            for _ in range(2):
                primary = cluster.primary(group)
                assert primary.server.stop() == 0
                primary.revive()
                cluster.settle()
        [added] = cluster.form("c")
        go_on()
        assert "can be stopped" in wane(added, "cluster", "drain", "a")
        go_on()
        # The server that the client was given is among these.
        for node in nodes[:2]:
            assert node.server.stop() == 0
        assert faults(go_on()) == set()


def test_a_rolling_restart_with_disks_and_a_sync_replica_fails_no_call(
    cluster, tmp_path
):
    cluster.calm()
    flags = ["--sync-replicas", 1, "--sync-timeout", "30s", "--data-dir"]
    nodes = [cluster.add("a", *flags, tmp_path / f"data-{nth}") for nth in range(3)]
    cluster.settle()
    with steady_load(nodes[0], tmp_path) as go_on:
        for node in nodes:
            assert node.server.stop() == 0
            node.revive()
            cluster.settle()
        assert faults(go_on()) == set()


def test_the_client_leaves_a_silent_primary_and_loses_no_write(cluster, tmp_path):
    nodes = cluster.form("aaa", "--sync-replicas", 1)
    primary = cluster.primary("a")
    replica = next(node for node in nodes if node is not primary)
    with steady_load(replica, tmp_path) as go_on:
        primary.pause()
        eventually(
            "another leads", lambda: replica.primary("a") not in (None, primary.address)
        )
        totals = go_on()
        assert faults(totals) <= {"unknown", "lost"}
        # No call has had to wait for its timeout.
        assert totals["longest_ms"] < 10_000
        primary.resume()
        cluster.settle()
        assert faults(go_on()) <= {"unknown", "lost"}


def test_calls_go_past_the_server_that_the_client_was_given(cluster, tmp_path):
    nodes = cluster.calm().form("aa")
    primary = cluster.primary("a")
    [replica] = [node for node in nodes if node is not primary]
    with steady_load(replica, tmp_path) as go_on:
        replica.pause()
        go_on(until="calls")
        assert faults(go_on(until="calls")) == set()


def test_calls_are_forwarded_where_the_advertised_address_is_out_of_reach(cluster):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        node = cluster.add("a", "--advertise", f"127.0.0.1:{deaf.getsockname()[1]}")
        eventually("it leads", lambda: node.primary("a"))
        wane(node, "set", "count", "1")
        wane(node, "txn", "--then", "incr count")
        assert wane(node, "get", "count") == "2"


def test_a_group_that_is_gone_for_good_can_be_replaced(cluster):
    first, gone = cluster.form("ab")
    gone.server.stop()
    eventually(
        "it is missed", lambda: "none of its" in wane(first, "cluster", "status")
    )
    new = cluster.add("b")
    eventually("it waits", lambda: "wane promote" in first.group("b").problem)
    assert "now a primary" in wane(new, "promote")
    cluster.settle()
    first.fill([key.encode() for key in KEYS])
    assert new.group("b").keys


def test_the_command_shows_and_drains_a_cluster(cluster, server):
    assert "not in a cluster" in wane(Node(server), "cluster", "status", status=3)
    nodes = cluster.calm().form("aab")
    node, primary = nodes[2], cluster.primary("a")
    for key in KEYS:
        wane(node, "set", key, "value")
    assert sorted(wane(node, "scan").split()) == sorted(KEYS)
    assert (
        wane(node, "lease", "run", "made", "--ttl", "1h", "--", "echo", "-n", "x")
        == "x"
    )
    assert "hash tag" in wane(
        node, "txn", "--then", "del foo", "--then", "del bar", status=2
    )

    status = json.loads(wane(node, "cluster", "status", "--json"))
    a, b = status["groups"]
    assert (status["balanced"], status["moves"], a["problem"]) == (True, [], None)
    assert sorted(a["slots"] + b["slots"]) == [[0, 8191], [8192, 16383]]
    assert [each["role"] for each in a["members"]] == ["primary", "replica"]
    assert a["members"][0]["address"] == primary.address
    text = wane(node, "cluster", "status")
    assert re.search(rf"group b: 8192 slots .*\n  {node.address} +primary\n", text)
    assert re.search(r"replica, \d+ records? behind", text)

    def keys(*flags):
        return json.loads(wane(node, "stats", "--json", *flags))["total"]["keys"]

    assert 0 < keys("--local") < keys() == len(KEYS) + 1

    assert "no group" in wane(node, "cluster", "drain", "x", status=2)
    drained = json.loads(wane(node, "cluster", "drain", "a", "--json"))
    assert drained == {"group": "a", "state": "drained"}
    assert "group a: no slots" in wane(node, "cluster", "status")
    assert keys("--local") == len(KEYS) + 1
    assert "no other group" in wane(node, "cluster", "drain", "b", status=2)
    wane(node, "cluster", "drain", "a", "--cancel")
    eventually("a has slots again", lambda: node.group("a").slots)
