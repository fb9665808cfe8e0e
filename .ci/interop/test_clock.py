"""The server under a wall clock that steps, by way of libfaketime."""

import time
from pathlib import Path

import pytest
from conftest import PATIENCE, eventually
from wane.v1 import cache_pb2, cache_pb2_grpc, lease_pb2

HOUR = 3600


class Clock:
    """The wall clock of the programs that are started from now on."""

    def __init__(self, path, monkeypatch):
        self.path = path
        self.step_to(0)
        [library] = Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1")
        monkeypatch.setenv("LD_PRELOAD", str(library))
        monkeypatch.setenv("FAKETIME_TIMESTAMP_FILE", str(path))
        monkeypatch.setenv("FAKETIME_NO_CACHE", "1")
        monkeypatch.setenv("FAKETIME_DONT_FAKE_MONOTONIC", "1")

    def step_to(self, seconds_from_true):
        draft = self.path.with_suffix(".new")
        draft.write_text(f"{seconds_from_true:+}\n")
        draft.replace(self.path)


@pytest.fixture
def clock(tmp_path, monkeypatch):
    return Clock(tmp_path / "offset", monkeypatch)


def connect(server):
    return cache_pb2_grpc.CacheServiceStub(server.channel())


def put(cache, key, seconds):
    request = cache_pb2.SetRequest(key=key, value=b"v", ttl_ms=int(seconds * 1000))
    return cache.Set(request).version


def holds(cache, key):
    return cache.Get(cache_pb2.GetRequest(key=key)).found


def expiries(cache):
    request = cache_pb2.WatchRequest(kinds=[cache_pb2.EVENT_KIND_EXPIRED])
    responses = cache.Watch(request, timeout=PATIENCE)
    next(responses)
    return (event.key for response in responses for event in response.events)


def test_a_step_forward_expires_what_it_passes(clock, start_server):
    cache = connect(start_server())
    expired = expiries(cache)
    put(cache, b"soon", HOUR)
    put(cache, b"later", 3 * HOUR)

    clock.step_to(2 * HOUR)
    assert next(expired) == b"soon"
    assert holds(cache, b"later")


@pytest.mark.parametrize(("step", "kept"), [(HOUR * 3 // 2, True), (3 * HOUR, False)])
def test_a_step_forward_voids_a_lease_only_past_twice_its_length(
    clock, start_server, step, kept
):
    cache = connect(start_server())
    ask = lease_pb2.GetOrLeaseRequest(key=b"page", lease_ms=HOUR * 1000, wait_ms=0)
    lease = cache.GetOrLease(ask).lease

    clock.step_to(step)
    assert (cache.GetOrLease(ask).state == lease_pb2.LEASE_STATE_PENDING) == kept
    fill = lease_pb2.FillLeaseRequest(key=b"page", lease=lease, value=b"v")
    assert cache.FillLease(fill).stored == kept


def test_after_a_step_back_keys_still_leave_and_versions_rise(clock, start_server):
    server = start_server()
    cache = connect(server)
    expired = expiries(cache)
    version = put(cache, b"old", HOUR)

    clock.step_to(-2 * HOUR)
    put(cache, b"new", 0.05)
    assert next(expired) == b"new"
    assert cache.Ttl(cache_pb2.TtlRequest(key=b"old")).ttl_ms > 2 * HOUR * 1000
    assert put(cache, b"old", HOUR) > version
    server.wait_for_log("the wall clock stepped back")


def test_a_restart_on_an_earlier_clock_revives_no_key_and_repeats_no_version(
    clock, start_server, tmp_path
):
    server = start_server("--data-dir", tmp_path / "data")
    cache = connect(server)
    expired = expiries(cache)
    version = put(cache, b"key", 0.05)
    assert next(expired) == b"key"
    assert server.stop() == 0

    clock.step_to(-HOUR)
    server.restart()
    cache = connect(server)
    assert not holds(cache, b"key")
    assert put(cache, b"key", HOUR) > version


def test_a_replica_on_a_fast_clock_hides_a_key_but_keeps_it(
    start_server, tmp_path, monkeypatch
):
    primary = start_server()
    clock = Clock(tmp_path / "offset", monkeypatch)
    replica = connect(start_server("--replica-of", primary.address()))
    put(connect(primary), b"key", HOUR)
    eventually("the replica has the key", lambda: holds(replica, b"key"))

    clock.step_to(2 * HOUR)
    assert not holds(replica, b"key")
    # Long enough for a few slow cycles, if it ran any.
    time.sleep(0.5)
    clock.step_to(0)
    assert holds(replica, b"key")
