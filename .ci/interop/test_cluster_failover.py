"""Primaries and etcd die, pause and restart under load."""

import pytest
from cluster_history import Load, Rivals, Watcher, Write
from cluster_rig import DIRECT, refusal
from conftest import PATIENCE, eventually
from wane.v1 import admin_pb2, cache_pb2, cluster_pb2

pytest_plugins = ["cluster_rig"]

KEYS = [b"key-%d" % nth for nth in range(300)]
SYNC = ["--sync-replicas", 1]


def others(nodes, *left_out):
    return [node for node in nodes if node not in left_out]


def await_replicas(node, group):
    def in_step():
        return not any(member.lag_records for member in node.group(group).members)

    eventually("the replicas have everything", in_step)


def test_the_check_of_a_history_finds_two_writers_and_a_lost_write():
    def check(writers, values):
        rivals = Rivals([])
        for at, (by, value) in enumerate(zip(writers, values, strict=True)):
            rivals.accepted.append(Write(at, at + 0.5, by, value))
        rivals.check(changes=1)

    check("aabb", [1, 2, 3, 5])
    for writers, values in [("abab", [1, 2, 3, 4]), ("aabb", [1, 3, 2, 4])]:
        with pytest.raises(AssertionError):
            check(writers, values)


def test_with_a_sync_replica_a_killed_or_paused_primary_loses_nothing(cluster):
    nodes = cluster.form("aaa", *SYNC)
    first_term = nodes[0].group("a").term
    with Load(nodes) as load, Rivals(nodes) as rivals:
        load.go_on()
        killed = cluster.primary("a")
        killed.server.kill()
        rivals.await_write(lambda by: by != killed.address)
        killed.revive()
        cluster.settle()
        load.go_on()

        paused = cluster.primary("a")
        paused.pause()
        rivals.await_write(lambda by: by != paused.address)
        paused.resume()
        cluster.settle()
        load.go_on()
    load.audit(paused)
    rivals.check(changes=paused.group("a").term - first_term)


def test_a_primary_that_wakes_up_serves_nothing_stale_and_announces_no_expiry_again(
    cluster,
):
    nodes = cluster.form("aa")
    paused = cluster.primary("a")
    [replica] = others(nodes, paused)
    expired = {"kinds": [cache_pb2.EVENT_KIND_EXPIRED]}
    with Watcher([replica], **expired) as watcher, Load(nodes, lossy=True) as load:
        paused.fill([b"stale"], b"old")
        paused.fill(KEYS, ttl_ms=3000)
        await_replicas(replica, "a")
        paused.pause()
        eventually("the replica leads", lambda: replica.primary("a") == replica.address)
        replica.fill([b"stale"], b"new")
        early = paused.cache.Get.future(
            cache_pb2.GetRequest(key=b"stale"), metadata=DIRECT
        )
        paused.resume()
        assert early.exception() is not None
        assert paused.read([b"stale"])[0].value == b"new"
        load.go_on()

        def announced():
            return [event.key for event in watcher.events if event.key in KEYS]

        eventually("all expire", lambda: watcher.lost or set(announced()) == set(KEYS))
        cluster.settle()
    assert len(set(announced())) == len(announced())
    stats = paused.admin.Stats(admin_pb2.StatsRequest(), metadata=DIRECT).total
    assert stats.expired_actively + stats.expired_lazily < len(KEYS)


def test_a_read_is_not_repeated_after_a_later_write_of_its_batch(cluster):
    # With too few replicas, a write is applied and copied, but not answered.
    nodes = cluster.form("aa", "--sync-replicas", 2, "--sync-timeout", "60s")
    primary = cluster.primary("a")
    [replica] = others(nodes, primary)
    plan = [("get", b"written"), ("set", b"written")]
    request = cache_pb2.BatchRequest(
        operations=[{op: {"key": key}} for op, key in plan]
    )
    call = replica.cache.Batch.future(request, timeout=PATIENCE)
    stats = admin_pb2.StatsRequest()
    eventually(
        "it is copied", lambda: replica.admin.Stats(stats, metadata=DIRECT).total.keys
    )
    primary.server.kill()
    early, write = call.result().outcomes
    assert write.failure.reason == "OUTCOME_UNKNOWN"
    assert early.failure.reason == "NO_PRIMARY", early


def test_a_watcher_follows_a_failover(cluster):
    nodes = cluster.form("aa")
    killed = cluster.primary("a")
    [replica] = others(nodes, killed)
    with Watcher([killed, replica]) as watcher:
        killed.fill(KEYS[:100])
        await_replicas(replica, "a")
        killed.server.kill()
        eventually("the replica leads", lambda: replica.primary("a") == replica.address)
        replica.fill(KEYS[100:])
        watcher.await_events(len(KEYS))
    assert sorted(event.key for event in watcher.events) == sorted(KEYS)


def test_a_primary_that_comes_back_empty_never_wipes_its_replica(cluster):
    nodes = cluster.form("aa")
    primary = cluster.primary("a")
    [replica] = others(nodes, primary)
    primary.fill(KEYS)
    await_replicas(primary, "a")
    # The replica is away too, so that the empty server is the only one that could be elected.
    replica.pause()
    primary.revive()
    eventually(
        "it waits",
        lambda: f"waiting for {replica.address}, which" in primary.group("a").problem,
    )
    replica.resume()
    cluster.settle()
    assert cluster.primary("a") is replica
    assert primary.holds(KEYS)


def test_a_replica_that_cannot_prove_it_has_every_write_waits_for_an_operator(cluster):
    nodes = cluster.form("aaa", *SYNC)
    primary = cluster.primary("a")
    primary.fill(KEYS)
    await_replicas(primary, "a")
    survivor, other = others(nodes, primary)
    assert (
        refusal(survivor.admin.Promote, admin_pb2.PromoteRequest())
        == "INVALID_ARGUMENT"
    )
    primary.server.kill()
    other.server.kill()
    eventually("it waits", lambda: "wane promote" in survivor.group("a").problem)
    assert (
        refusal(survivor.cache.Get, cache_pb2.GetRequest(), metadata=DIRECT)
        == "NO_PRIMARY"
    )
    assert survivor.admin.Promote(admin_pb2.PromoteRequest()).promoted
    assert survivor.holds(KEYS)


def test_a_rolling_restart_fails_no_call_to_a_server_that_stays_up(cluster):
    nodes = cluster.calm().form("aabb")
    [entrance] = cluster.form("c")
    with Load([entrance]) as load, Watcher([entrance], prefix=b"key-") as watcher:
        for round, node in enumerate(nodes):
            load.go_on(10)
            entrance.fill(KEYS[round::4])
            assert node.server.stop() == 0
            node.revive()
            cluster.settle()
        load.go_on(10)
        watcher.await_events(len(KEYS))
    assert load.failures == []
    load.audit(entrance)
    assert sorted(event.key for event in watcher.events) == sorted(KEYS)


def test_a_whole_cluster_comes_back_from_its_disks(cluster, tmp_path):
    nodes = [
        cluster.add(group, "--data-dir", tmp_path / f"data-{nth}")
        for nth, group in enumerate("aa")
    ]
    cluster.settle()
    nodes[0].fill(KEYS)
    nodes.append(cluster.add("b", "--data-dir", tmp_path / "data-b"))
    cluster.settle()
    nodes[0].batch([{"delete": {"key": key}} for key in KEYS[:100]])
    before = nodes[0].read(KEYS)
    for node in nodes:
        node.server.kill()
    for node in nodes:
        node.revive()
        node.server.address()
    for node in nodes:
        node.server.wait_for_log("ready to serve")
    cluster.settle()
    assert nodes[0].read(KEYS) == before


def test_without_etcd_nothing_is_served_and_nothing_is_lost(cluster):
    nodes = cluster.form("aab")
    with Load(nodes) as load:
        load.go_on()
        cluster.etcd.kill()

        def all_refuse():
            reads = [{"get": {"key": key}} for key in KEYS]
            outcomes = [
                each for node in nodes for each in node.batch(reads, metadata=DIRECT)
            ]
            return all(each.HasField("failure") for each in outcomes)

        eventually("every server has stopped", all_refuse)
        assert nodes[0].status().etcd_error
        cluster.etcd.start()
        load.go_on()
    load.audit(nodes[0])


def test_the_loss_of_any_member_of_etcd_loses_nothing(start_cluster):
    cluster = start_cluster(members=3)
    nodes = cluster.form("aa")
    with Load(nodes) as load:
        for nth in range(3):
            cluster.etcd.kill(nth)
            # This needs a quorum, and a server that has found one of the members that are left.
            request = cluster_pb2.DrainRequest(group="a", cancel=True)
            for node in nodes:
                eventually(
                    "etcd is reached",
                    lambda node=node, request=request: (
                        not refusal(node.cluster.Drain, request)
                    ),
                )
            load.go_on()
            cluster.etcd.start(nth)
    load.audit(nodes[0])
