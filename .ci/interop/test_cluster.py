"""What clients see of a healthy cluster, and how one is started."""

import subprocess

import grpc
import pytest
import redis
from cluster_history import Clients, Watcher
from cluster_rig import DIRECT, refusal
from conftest import BIN, PATIENCE, eventually
from redis.crc import key_slot
from wane.v1 import admin_pb2, cache_pb2, cluster_pb2, lease_pb2

pytest_plugins = ["cluster_rig"]

KEYS = [b"key-%d" % nth for nth in range(300)]


def scan(nodes, cursor=b"", pages=10**6, **options):
    """Asks another server for each page. Returns the keys, and the cursor after `pages`."""
    keys = []
    for page in range(pages):
        request = cache_pb2.ScanRequest(cursor=cursor, **options)
        response = nodes[page % len(nodes)].cache.Scan(request, timeout=PATIENCE)
        keys += [each.key for each in response.keys]
        if not (cursor := response.cursor):
            break
    return keys, cursor


def test_any_server_answers_any_call(cluster):
    nodes = cluster.calm().form("aabc")
    sizes = [
        sum(run.last - run.first + 1 for run in group.slots)
        for group in nodes[0].status().groups
    ]
    assert sorted(sizes) == [5461, 5461, 5462]

    with Watcher(nodes[:1], with_values=True) as watcher:
        nodes[1].fill(KEYS)
        watcher.await_events(len(KEYS))
    assert sorted((each.key, each.value) for each in watcher.events) == sorted(
        (key, b"value") for key in KEYS
    )
    assert sorted(scan(nodes, limit=40)[0]) == sorted(KEYS)

    for node in nodes:
        assert node.admin.Stats(admin_pb2.StatsRequest()).total.keys == len(KEYS)
        assert all(
            node.cache.Get(cache_pb2.GetRequest(key=key)).found for key in KEYS[:20]
        )
        counts = node.batch(
            [
                {"increment": {"key": node.address.encode() + key, "delta": 1}}
                for key in KEYS * 2
            ]
        )
        assert [each.increment.value for each in counts] == [1] * len(KEYS) + [2] * len(
            KEYS
        )
        node.batch([{"delete": {"key": node.address.encode() + key}} for key in KEYS])
        wrong_type = cache_pb2.IncrementRequest(key=KEYS[0], delta=1)
        assert refusal(node.cache.Increment, wrong_type) == "NOT_AN_INTEGER"

    granted = nodes[0].cache.GetOrLease(lease_pb2.GetOrLeaseRequest(key=b"leased"))
    fill = lease_pb2.FillLeaseRequest(
        key=b"leased", lease=granted.lease, value=bytes(5 << 20)
    )
    assert nodes[2].cache.FillLease(fill).stored
    assert all(len(node.read([b"leased"])[0].value) == 5 << 20 for node in nodes)

    nodes[3].admin.Flush(admin_pb2.FlushRequest())
    assert scan(nodes) == ([], b"")


def test_a_transaction_stays_within_one_slot(cluster):
    for node in cluster.calm().form("ab"):
        tagged, apart = [
            cache_pb2.TxnRequest(
                then_operations=[{"set": {"key": key}} for key in keys]
            )
            for keys in ([b"{user}:name", b"{user}:mail"], [b"name", b"mail"])
        ]
        assert node.cache.Txn(tagged).succeeded
        assert refusal(node.cache.Txn, apart) == "CROSS_SLOT"
        assert not any(found.found for found in node.read([b"name", b"mail"]))


def test_a_direct_call_is_served_only_where_the_map_says(cluster):
    nodes = cluster.calm().form("aab")
    routes = nodes[0].cluster.GetSlotMap(cluster_pb2.GetSlotMapRequest()).routes
    owners = [
        next(
            route.primary
            for route in routes
            for run in route.slots
            if run.first <= key_slot(key) <= run.last
        )
        for key in KEYS
    ]
    for node in nodes:
        outcomes = node.batch([{"set": {"key": key}} for key in KEYS], metadata=DIRECT)
        expected = ["" if owner == node.address else "MOVED" for owner in owners]
        assert [each.failure.reason for each in outcomes] == expected


def test_a_scan_lists_each_key_once_or_says_that_slots_have_moved(cluster):
    nodes = cluster.calm().form("a")
    nodes[0].fill(KEYS)
    _, overtaken = scan(nodes, pages=1, limit=10)
    nodes += cluster.form("b")
    assert (
        refusal(nodes[0].cache.Scan, cache_pb2.ScanRequest(cursor=overtaken))
        == "INVALID_ARGUMENT"
    )
    assert (
        refusal(nodes[0].cache.Scan, cache_pb2.ScanRequest(cursor=b"\xc1"))
        == "INVALID_ARGUMENT"
    )

    first_group, cursor = scan(nodes, pages=1)
    nodes += cluster.form("c")
    assert sorted(first_group + scan(nodes, cursor)[0]) == sorted(KEYS)


def test_the_cluster_client_of_redis_py_follows_a_growing_cluster(cluster):
    flags = ["--resp-listen", "127.0.0.1:0"]
    port = cluster.calm().form("aab", *flags)[0].server.port("resp")
    client = redis.RedisCluster("127.0.0.1", port)
    assert client.mset_nonatomic({key: key for key in KEYS})
    counts = []
    with Clients(
        [lambda: counts.append([client.incr(f"count-{nth}") for nth in range(10)])]
    ):
        eventually("it counts", lambda: counts)
        cluster.form("c", *flags)
    assert counts == [[nth + 1] * 10 for nth in range(len(counts))]

    client = redis.RedisCluster("127.0.0.1", port)
    assert client.mget_nonatomic(KEYS) == KEYS
    assert sorted(client.scan_iter("key-*")) == sorted(KEYS)
    assert client.cluster_keyslot("a{b}c") == key_slot(b"b")
    assert sorted(len(shard["nodes"]) for shard in client.cluster_shards()) == [1, 1, 2]
    assert len(client.cluster_nodes()) == 4
    assert client.cluster_info()["cluster_state"] == "ok"
    with client.pipeline(transaction=True) as pipeline:
        assert pipeline.incr("{t}a").incr("{t}a").incr("{t}b").execute() == [1, 2, 1]

    owner = client.get_node_from_key("foo")
    other = next(node for node in client.get_nodes() if node != owner)
    with pytest.raises(
        redis.exceptions.MovedError, match=f"12182 127.0.0.1:{owner.port}"
    ):
        redis.Redis(port=other.port).get("foo")
    with pytest.raises(redis.exceptions.ClusterCrossSlotError):
        redis.Redis(port=owner.port).mget("foo", "bar")
    client.flushall()
    assert not any(client.mget_nonatomic(KEYS))


def test_forwarding_gives_a_caller_no_more_than_its_role(cluster, tmp_path):
    reader, admin = "r" * 32, "a" * 32
    (tmp_path / "tokens").write_text(f"{reader} read\n{admin} admin\n")
    (tmp_path / "peer").write_text(admin)
    flags = [
        "--token-file",
        tmp_path / "tokens",
        "--peer-token-file",
        tmp_path / "peer",
    ]
    node, _ = (cluster.add(group, *flags) for group in "ab")
    as_reader = {"metadata": [("authorization", f"Bearer {reader}")]}

    def is_formed():
        status = node.cluster.GetStatus(cluster_pb2.GetStatusRequest(), **as_reader)
        return status.balanced and len(status.groups) == 2

    eventually("both groups have slots", is_formed)
    outcomes = node.batch(
        [{kind: {"key": key}} for key in KEYS for kind in ("get", "set")], **as_reader
    )
    assert [each.failure.reason for each in outcomes] == [
        "",
        "PERMISSION_DENIED",
    ] * len(KEYS)
    for key in KEYS[:10]:
        for call, request in [
            (node.cache.Set, cache_pb2.SetRequest(key=key)),
            (node.cache.Get, cache_pb2.GetRequest(key=key, renew_ttl_ms=1)),
            (
                node.cache.Txn,
                cache_pb2.TxnRequest(then_operations=[{"set": {"key": key}}]),
            ),
            (node.cache.GetOrLease, lease_pb2.GetOrLeaseRequest(key=key)),
            (node.cache.ReleaseLease, lease_pb2.ReleaseLeaseRequest(key=key)),
            (node.admin.Flush, admin_pb2.FlushRequest()),
            (node.cluster.Drain, cluster_pb2.DrainRequest(group="a")),
        ]:
            assert refusal(call, request, **as_reader) == "PERMISSION_DENIED"


def test_clusters_with_different_prefixes_share_an_etcd_over_mutual_tls(
    start_cluster, tmp_path
):
    ca, cert, key = (tmp_path / name for name in ("ca.pem", "cert.pem", "key.pem"))
    new = ["openssl", "req", "-x509", "-nodes"]
    new += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
    authority = ["-subj", "/CN=ca", "-keyout", f"{ca}.key", "-out", ca]
    leaf = ["-subj", "/CN=leaf", "-keyout", key, "-out", cert]
    leaf += ["-CA", ca, "-CAkey", f"{ca}.key"]
    leaf += ["-addext", "subjectAltName=IP:127.0.0.1"]
    leaf += ["-addext", "basicConstraints=CA:FALSE"]
    for options in (authority, leaf):
        subprocess.run(new + options, check=True, capture_output=True)
    flags = [f"--cert-file={cert}", f"--key-file={key}", f"--trusted-ca-file={ca}"]
    cluster = start_cluster(scheme="https", flags=[*flags, "--client-cert-auth"])

    flags = ["--etcd-ca", ca, "--etcd-cert", cert, "--etcd-key", key]
    one, two = (
        cluster.add("a", "--etcd-prefix", prefix, *flags) for prefix in ("/x", "/x2")
    )
    one.settle(1)
    two.settle(1)
    one.fill(KEYS)
    assert not any(found.found for found in two.read(KEYS))
    anonymous = cluster.add("b", "--etcd-ca", ca)
    assert eventually("it is turned away", lambda: anonymous.status().etcd_error)


def test_what_would_break_a_cluster_is_refused(cluster, start_server, tmp_path):
    [node] = cluster.form("a")
    for group in ("a", "unknown"):
        assert (
            refusal(node.cluster.Drain, cluster_pb2.DrainRequest(group=group))
            == "INVALID_ARGUMENT"
        )
    with pytest.raises(grpc.RpcError, match="not a token from a cluster"):
        next(node.cache.Watch(cache_pb2.WatchRequest(resume_token=b"\xc1")))
    start_server("--replica-of", node.address, wait=False).wait_for_log(
        "only members of the group"
    )
    cluster.add("b", "--advertise", node.address).server.wait_for_log(
        "the same --advertise"
    )

    single = start_server("--data-dir", tmp_path / "data")
    stubs = type(node)(single)
    assert (
        refusal(stubs.cluster.GetStatus, cluster_pb2.GetStatusRequest())
        == "NOT_ENABLED"
    )
    stubs.fill(KEYS)
    single.stop()
    cluster.add("c", "--data-dir", tmp_path / "data").server.wait_for_log(
        "a new group would drop"
    )
    assert "would drop" in node.group("c").problem


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--etcd 127.0.0.1:1", "--group"),
        ("--group a", "--etcd"),
        ("--etcd 127.0.0.1 --group a", "HOST:PORT"),
        ("--etcd https://127.0.0.1:1 --group a", "--etcd-ca"),
        ("--etcd 127.0.0.1:1 --group a/b", "letters"),
        ("--etcd 127.0.0.1:1 --group a --failover-timeout 500ms", "whole seconds"),
        ("--etcd 127.0.0.1:1 --group a --replica-of 127.0.0.1:2", "--replica-of"),
        ("--etcd 127.0.0.1:1 --group a --advertise-resp 127.0.0.1:2", "--resp-listen"),
    ],
)
def test_wrong_flags_are_named(flags, complaint):
    command = [BIN / "wane-server", "--listen", "127.0.0.1:0", *flags.split()]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=PATIENCE, check=False
    )
    assert done.returncode != 0
    assert complaint in done.stderr
