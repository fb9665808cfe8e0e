"""The image that k8s/Dockerfile builds, and the server under a container's hard memory limit."""

import random
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import pytest
import redis
from conftest import ROOT
from containers import BINARIES, run
from wane.v1 import admin_pb2, admin_pb2_grpc, cache_pb2, cache_pb2_grpc

pytest_plugins = ["containers"]

MIB = 1 << 20
LIMIT = 256 * MIB
WRITERS = 64
# The largest value of each phase. Sizes shift, since that is what leaves an allocator with slack.
PHASES = [4 << 10, 64 << 10, MIB, 16 << 10, 256 << 10]
NOISE = random.Random(0).randbytes(MIB)


@pytest.mark.parametrize("program", BINARIES)
def test_the_image_holds_the_three_programs(docker, images, program):
    container = docker.run("--entrypoint", program, images.wane, "--version")
    assert container.wait() == 0
    assert container.log().startswith(f"{program} ")


def test_the_image_is_not_open_to_all_by_default(docker, images):
    container = docker.run(images.wane)
    assert container.wait() == 1
    assert "--token-file" in container.log()


def test_the_image_is_not_root_and_can_write_to_a_new_volume(docker, images):
    flags = ["--allow-anonymous", "--data-dir=/data"]
    container = docker.run("--read-only", "--volume=/data", images.wane, *flags)
    container.wait_until_ready()
    container.exec("wane", "snapshot")
    status = Path(f"/proc/{container.inspect()['State']['Pid']}/status").read_text()
    assert "Uid:\t65532\t" in status


def test_the_build_stage_gives_cargo_all_that_it_needs(docker, images, tmp_path):
    """Makes up for the build image's stand-in cargo, by asking the real one."""
    stage = docker.create(images.stage, "unused")
    for path in ["/src", "/cargo-arguments"]:
        run("docker", "cp", f"{stage.name}:{path}", tmp_path)
    verb, *flags = (tmp_path / "cargo-arguments").read_text().split()
    assert verb == "build"
    flags.remove("--release")
    run("cargo", "tree", *flags, cwd=tmp_path / "src")
    tracked = run("git", "ls-files", "*.rs", "*.proto", "*.css", "*/*.toml", cwd=ROOT)
    missing = [f for f in tracked.stdout.split() if not (tmp_path / "src" / f).exists()]
    assert not missing


def batches(writer):
    """One writer's share of five times the limit, as lists of keys and values."""
    rng = random.Random(writer)
    for largest in PHASES:
        left = LIMIT // WRITERS
        while left > 0:
            sizes = []
            while sum(sizes) < 256 << 10:
                sizes.append(rng.randrange(largest >> rng.randrange(7)))
            left -= sum(sizes)
            yield [(rng.randbytes(20), NOISE[:size]) for size in sizes]


def write_over_resp(ip, writer):
    with redis.Redis(ip, 6379, socket_timeout=120, retry=None) as cache:
        for batch in batches(writer):
            assert cache.mset(dict(batch))


def write_over_grpc(ip, writer):
    with channel(ip) as connection:
        cache = cache_pb2_grpc.CacheServiceStub(connection)
        for batch in batches(writer):
            sets = [{"set": {"key": key, "value": value}} for key, value in batch]
            outcomes = cache.Batch(cache_pb2.BatchRequest(operations=sets)).outcomes
            assert [
                outcome for outcome in outcomes if not outcome.HasField("set")
            ] == []


def channel(ip):
    """With a connection of its own."""
    options = [("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0)]
    return grpc.insecure_channel(f"{ip}:50051", options)


@pytest.mark.parametrize("flags", [[], ["--data-dir=/data"]], ids=["plain", "with-log"])
def test_the_server_outlives_five_times_its_containers_limit(docker, images, flags):
    container = docker.run(
        *[f"--memory={LIMIT}", f"--memory-swap={LIMIT}", "--volume=/data", images.wane],
        *["--allow-anonymous", "--resp-listen=0.0.0.0:6379", *flags],
    )
    container.wait_until_ready()
    ip = container.ip()
    with ThreadPoolExecutor(WRITERS) as pool:
        protocols = [write_over_grpc, write_over_resp]
        writers = [pool.submit(protocols[n % 2], ip, n) for n in range(WRITERS)]
    container.assert_running()
    for writer in writers:
        writer.result()

    stats = admin_pb2_grpc.AdminServiceStub(channel(ip)).Stats(admin_pb2.StatsRequest())
    # The server found the limit in its cgroup, so the kernel enforces one.
    assert stats.settings.max_memory_bytes == LIMIT * 3 // 4
    assert stats.total.evicted > 0
    assert stats.memory.payload_bytes > LIMIT // 2
    status = Path(f"/proc/{container.inspect()['State']['Pid']}/status").read_text()
    peak = int(status.partition("VmHWM:")[2].split()[0]) << 10
    idle = stats.memory.idle_resident_bytes
    print(f"peak resident: {peak / MIB:.1f} MiB, of which {idle / MIB:.1f} MiB idle")
