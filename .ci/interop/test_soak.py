"""A primary at its memory limit, with a log, a replica, watchers, and clients that come and go.

`SOAK_SECONDS=1200 WANE_BIN=target/release pytest -s .ci/interop/test_soak.py` is the long form.
"""

import itertools
import json
import os
import random
import signal
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

import redis
from conftest import BIN, PATIENCE, eventually
from wane.v1 import admin_pb2, admin_pb2_grpc, cache_pb2, cache_pb2_grpc

SECONDS = int(os.environ.get("SOAK_SECONDS", "20"))
MIB = 1 << 20
LIMIT = 32 * MIB
FLAGS = [f"--max-memory={LIMIT}", "--resp-listen=127.0.0.1:0", "--compact-after=32MiB"]
WORKLOAD = [
    *["--keys=200k", "--zipf=0.7", "--no-fill", "--warm-up=0s", "--duration=2s"],
    *["--value-size=20..300:70,1KiB..8KiB:29.8,20KiB..200KiB:0.2", "--rate=4k"],
    *["--ttl=100ms..3s:1,10m:2", "--operations=get:9,set:8,add,delete,incr"],
]


def checked_load(server, turn):
    """The harness checks each value that it reads, and fails on any error."""
    protocol = ["pipeline", "resp", "client", "unary"][turn % 4]
    address = server.address("resp" if protocol == "resp" else "grpc")
    command = [BIN / "wane-loadtest", "run", "--json", f"--timeout={PATIENCE}s"]
    command += [f"--server={address}", f"--protocol={protocol}", f"--seed={turn}"]
    done = subprocess.run(command + WORKLOAD, capture_output=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    assert json.loads(done.stdout)


def hashes(server, turn):
    rng = random.Random(turn)
    with redis.Redis(port=server.port("resp"), socket_timeout=PATIENCE) as cache:
        for _ in range(20):
            key = f"hash:{rng.randrange(500)}"
            fields = {n: f"{key}/{n}" for n in rng.sample(range(400), 30)}
            with cache.pipeline() as together:
                together.hset(key, mapping=fields)
                together.hpexpire(key, rng.randrange(50, 5000), *list(fields)[:20])
                held = together.hgetall(key).execute()[-1]
            assert len(held) >= len(fields)
            assert all(held[name] == f"{key}/".encode() + name for name in held)
    time.sleep(0.5)


def watcher(server, turn):
    """Leaves without a goodbye, every other time after it has stopped reading."""
    command = [BIN / "wane", "watch", "--values", f"--server={server.address()}"]
    output = subprocess.PIPE if turn % 2 else subprocess.DEVNULL
    with subprocess.Popen(command, stdout=output, stderr=subprocess.DEVNULL) as process:
        time.sleep(3)
        process.kill()


def rude_clients(server, _turn):
    for protocol, half_a_request in [
        ("resp", b"*3\r\n$3\r\nset\r\n$1\r\nk\r\n$99999\r\nxx"),
        ("resp", b"psubscribe *\r\n"),
        ("grpc", b"PRI * HTTP/2.0\r\n"),
    ]:
        with socket.create_connection(("127.0.0.1", server.port(protocol))) as link:
            link.sendall(half_a_request)
            time.sleep(0.2)


def stalls(replica, turn):
    time.sleep(6)
    replica.process.send_signal(signal.SIGSTOP)
    time.sleep(0.2 if turn % 3 else 2)
    replica.process.send_signal(signal.SIGCONT)


def stats(server):
    with server.channel() as channel:
        admin = admin_pb2_grpc.AdminServiceStub(channel)
        return admin.Stats(admin_pb2.StatsRequest())


def held_keys(server):
    keys, cursor = {}, b""
    with server.channel() as channel:
        cache = cache_pb2_grpc.CacheServiceStub(channel)
        while True:
            page = cache.Scan(cache_pb2.ScanRequest(prefix=b"lt:", cursor=cursor))
            keys |= {k.key: (k.version, k.expires_at_ms) for k in page.keys}
            if not (cursor := page.cursor):
                return keys


def descriptors(server):
    return len(list(Path(f"/proc/{server.process.pid}/fd").iterdir()))


def growth(server):
    """Resident memory beyond the idle process, as a share of the limit."""
    memory = stats(server).memory
    return (memory.resident_bytes - memory.idle_resident_bytes) / LIMIT


def test_memory_and_descriptors_stay_flat_and_no_value_is_wrong(start_server, tmp_path):
    primary = start_server(*FLAGS, "--data-dir", tmp_path / "data")
    replica = start_server(*FLAGS, "--replica-of", primary.address())
    servers = [primary, replica]
    descriptors_at_first = [descriptors(server) for server in servers]
    for turn in itertools.count():
        checked_load(primary, turn)
        if stats(primary).total.evicted:
            break

    end = time.monotonic() + SECONDS

    def repeat(activity, server):
        for turn in itertools.count(100):
            activity(server, turn)
            if time.monotonic() > end:
                return

    activities = [(each, primary) for each in [checked_load, hashes, watcher]]
    activities += [(rude_clients, primary), (watcher, replica), (stalls, replica)]
    samples = []
    with ThreadPoolExecutor(len(activities)) as pool:
        running = [pool.submit(repeat, *activity) for activity in activities]
        while time.monotonic() < end and not any(each.done() for each in running):
            samples.append([growth(server) for server in servers])
            time.sleep(0.5)
        end = 0
    for each in running:
        each.result()

    for name, shares in zip(["primary", "replica"], zip(*samples), strict=True):
        quarter = len(shares) // 4
        early, late = median(shares[quarter : 2 * quarter]), median(shares[-quarter:])
        print(f"{name}: {early:.3f}, then {late:.3f}, at most {max(shares):.3f}")
        assert late < 1.25

    def in_step():
        ours, theirs = (stats(server).replication for server in servers)
        same_place = (ours.history, ours.offset) == (theirs.history, theirs.offset)
        return same_place and held_keys(primary) == held_keys(replica)

    eventually("the replica has exactly the primary's keys", in_step)
    for server, at_first in zip(servers, descriptors_at_first, strict=True):
        eventually(
            "descriptors close", lambda s=server, n=at_first: descriptors(s) <= n
        )
    final = stats(primary)
    assert final.total.expired_actively and final.total.expired_fields
    print(
        f"{final.server.operations} operations, {final.total.evicted} evictions, "
        f"{final.total.expired_actively} expiries, {final.persistence.snapshots} snapshots, "
        f"{final.replication.full_syncs} full syncs"
    )
