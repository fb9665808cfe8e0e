"""Slots move under load, and while either side dies."""

import time
from collections import defaultdict

import pytest
from cluster_history import Clients, Load, Rivals, Watcher, now_ms
from cluster_rig import DIRECT
from conftest import eventually
from wane.v1 import admin_pb2, cache_pb2, cluster_pb2

pytest_plugins = ["cluster_rig"]

KEYS = [b"key-%d" % nth for nth in range(2000)]
# Enough that a test can catch a move in the middle.
BULK = [b"bulk-%d" % nth for nth in range(20_000)]


def stored_keys(node):
    return node.admin.Stats(admin_pb2.StatsRequest(), metadata=DIRECT).total.keys


def contents(node):
    """Values, versions and deadlines."""
    fields = node.batch(
        [{"hash_get_all": {"key": key + b"-hash", "limit": 5000}} for key in KEYS[:20]]
    )
    hashes = [
        sorted(each.SerializeToString() for each in outcome.hash_get_all.fields)
        for outcome in fields
    ]
    return (
        node.read(KEYS),
        hashes,
        node.batch([{"ttl": {"key": KEYS[0] + b"-hash"}}])[0].ttl.version,
    )


def await_half_a_move(target):
    deadline = time.monotonic() + 60
    while stored_keys(target) < 500:
        assert time.monotonic() < deadline


def test_adding_and_draining_groups_under_load_changes_no_key(cluster):
    nodes = cluster.calm().form("aa")
    nodes[0].fill(KEYS, ttl_ms=10**7)
    for key in KEYS[:20]:
        fields = [{"name": name, "value": name} for name in KEYS[:500]]
        expire = {"key": key + b"-hash", "fields": KEYS[:9], "ttl_ms": 10**7}
        outcomes = nodes[0].batch(
            [
                {"hash_set": {"key": key + b"-hash", "fields": fields}},
                {"hash_expire": expire},
            ]
        )
        assert all(outcomes[1].hash_expire.applied)
    before = contents(nodes[0])
    assert all(len(fields) == 500 for fields in before[1])

    source = cluster.primary("a")
    with Load(nodes) as load:
        load.go_on()
        added = cluster.form("bbc")
        assert contents(added[0]) == before
        # The first group keeps the lowest slots until it is drained.
        with Rivals(nodes + added, key=b"") as rivals:
            rivals.await_write(lambda by: by == source.address)
            cluster.drain("a")
            cluster.settle()
            rivals.await_write(lambda by: by != source.address)
        rivals.check(changes=1)
        load.go_on()
        eventually("the keys are gone from a", lambda: not any(map(stored_keys, nodes)))
    assert load.failures == []
    for node in nodes:
        node.server.stop()
    load.audit(added[0])
    assert contents(added[0]) == before


def test_a_watcher_sees_each_change_and_each_expiry_once_and_in_order(cluster):
    [first] = cluster.calm().form("a")
    rounds = []

    def write():
        brief = [b"brief-%d-%d" % (len(rounds), nth) for nth in range(20)]
        sets = [
            {"set": {"key": key, "expires_at_ms": now_ms() + 7 * nth}}
            for nth, key in enumerate(brief)
        ]
        counts = [{"increment": {"key": key, "delta": 1}} for key in KEYS[:20]]
        assert not any(each.HasField("failure") for each in first.batch(sets + counts))
        rounds.append(brief)

    first.fill(BULK[:5000])
    with Watcher([first], with_values=True) as watcher:
        with Clients([write]):
            cluster.form("b")
            cluster.form("c")
            cluster.drain("b")
            cluster.settle()
        watcher.await_events(60 * len(rounds))
    assert not watcher.lost
    stories = defaultdict(list)
    for event in watcher.events:
        stories[event.key].append(
            int(event.value) if event.key in KEYS[:20] else event.kind
        )
    counting = list(range(1, len(rounds) + 1))
    expiring = [cache_pb2.EVENT_KIND_SET, cache_pb2.EVENT_KIND_EXPIRED]
    assert stories == dict.fromkeys(KEYS[:20], counting) | {
        key: expiring for brief in rounds for key in brief
    }


def test_a_watcher_that_was_away_resumes_across_a_move_or_is_told_of_the_gap(cluster):
    [first] = cluster.form("a")
    token = next(first.cache.Watch(cache_pb2.WatchRequest())).resume_token
    first.fill(KEYS, b"1")
    [second] = cluster.form("b")
    first.fill(KEYS, b"2")
    with Watcher([second], resume_token=token, with_values=True) as watcher:
        watcher.await_events(2 * len(KEYS))
    versions = defaultdict(list)
    for event in watcher.events:
        versions[event.key].append(event.version)
    assert all(
        len(versions[key]) == 2 and versions[key][0] < versions[key][1] for key in KEYS
    )

    cluster.drain("a")
    cluster.settle()
    first.server.stop()
    with Watcher([second], resume_token=token) as watcher:
        eventually("it is told", lambda: watcher.lost)


@pytest.mark.parametrize("victim", ["source", "target", "target after the handover"])
def test_a_move_survives_the_death_of_a_primary(cluster, victim):
    nodes = cluster.form("aabb")
    cluster.drain("b")
    cluster.settle()
    source, target = cluster.primary("a"), cluster.primary("b")
    source.fill(BULK, bytes(1000))
    eventually(
        "the replica has it",
        lambda: all(stored_keys(node) == len(BULK) for node in nodes[:2]),
    )
    doomed = source if victim == "source" else target
    survivor = next(node for node in nodes if node not in (source, target))

    source.cluster.Drain(cluster_pb2.DrainRequest(group="b", cancel=True))
    if victim in ("source", "target"):
        await_half_a_move(target)
    else:
        while (
            len(target.cluster.GetSlotMap(cluster_pb2.GetSlotMapRequest()).routes) < 2
        ):
            assert target.server.process.poll() is None
    doomed.server.kill()
    eventually(
        "a replica leads",
        lambda: doomed.address not in (survivor.primary("a"), survivor.primary("b")),
    )
    # Copies of these may be left on the target, and must not come back.
    deleted = survivor.batch([{"delete": {"key": key}} for key in BULK[::2]])
    assert all(each.delete.deleted for each in deleted)
    cluster.settle()
    assert [found.found for found in survivor.read(BULK)] == [False, True] * (
        len(BULK) // 2
    )
    eventually(
        "no copy is left",
        lambda: (
            survivor.admin.Stats(admin_pb2.StatsRequest()).total.keys == len(BULK) // 2
        ),
    )


def test_a_move_that_does_not_fit_says_so_and_loses_nothing(cluster):
    [source] = cluster.calm().form("a")
    for part in range(4):
        source.fill(BULK[part:400:4], bytes(100_000))
    target = cluster.add("b", "--max-memory", "8MiB", "--eviction", "none")
    eventually("the move fails", lambda: "memory" in source.group("a").problem)
    assert source.holds(BULK[:150])
    cluster.drain("b")
    cluster.settle()
    eventually("the target is empty", lambda: stored_keys(target) == 0)
    assert stored_keys(source) == 400


def test_a_flush_during_a_move_leaves_nothing(cluster):
    [source] = cluster.calm().form("a")
    source.fill(BULK, bytes(1000))
    await_half_a_move(cluster.add("b"))
    source.admin.Flush(admin_pb2.FlushRequest())
    cluster.settle()
    assert not any(found.found for found in source.read(BULK))
