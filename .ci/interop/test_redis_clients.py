"""redis-py, Django's cache backend, redis-cli and redis-benchmark work unchanged."""

import csv
import subprocess

import pytest
import redis
from django.core.cache.backends.redis import RedisCache


@pytest.fixture
def port(start_server):
    return start_server("--resp-listen", "127.0.0.1:0").port("resp")


@pytest.fixture(params=[2, 3], ids=["resp2", "resp3"])
def client(port, request):
    with redis.Redis(
        "127.0.0.1", port, protocol=request.param, client_name="tests"
    ) as client:
        yield client


def run(program, port, *arguments, stdin=b""):
    command = [program, "-h", "127.0.0.1", "-p", str(port), *arguments]
    done = subprocess.run(
        command, input=stdin, capture_output=True, timeout=120, check=True
    )
    assert done.stderr == b""
    return done.stdout.decode()


def test_redis_py_reads_what_it_wrote(client):
    assert client.set("text", b"\0\xff\r\n", ex=1000)
    assert client.hset("hash", mapping={"a": 1, "b": 2}) == 2
    assert client.hexpire("hash", 1000, "a", "c") == [1, -2]
    assert client.mget("text", "hash", "none") == [b"\0\xff\r\n", None, None]
    assert client.hgetall("hash") == {b"a": b"1", b"b": b"2"}
    assert client.incrbyfloat("float", 0.1) == 0.1
    assert sorted(client.scan_iter(count=1)) == [b"float", b"hash", b"text"]
    assert 900 < client.ttl("text") <= 1000
    assert client.client_getname() in ("tests", b"tests")
    assert client.command()["mset"]["step_count"] == 2
    with pytest.raises(redis.ResponseError, match="does not support lists"):
        client.lpush("list", 1)


def test_redis_py_parses_info(client):
    client.set("a", 1, ex=1000)
    client.set("b", 1)
    client.mget("a", "none")
    info = client.info()
    assert (info["db0"]["keys"], info["db0"]["expires"]) == (2, 1)
    assert (info["keyspace_hits"], info["keyspace_misses"]) == (1, 1)
    assert (info["expired_keys"], info["evicted_keys"], info["role"]) == (
        0,
        0,
        "master",
    )
    assert (
        info["used_memory"]
        == info["used_memory_dataset"] + info["used_memory_overhead"]
    )
    assert client.info("commandstats")["cmdstat_set"]["calls"] == 2


def test_redis_py_retries_a_transaction_whose_key_changed(client):
    seen = []

    def double(pipe):
        seen.append(int(pipe.get("n")))
        if len(seen) == 1:
            client.set("n", 5)
        pipe.multi()
        pipe.set("n", seen[-1] * 2)

    client.set("n", 1)
    client.transaction(double, "n")
    assert (seen, client.get("n")) == ([1, 5], b"10")


def test_redis_py_hears_of_an_expiry(client):
    client.config_set("notify-keyspace-events", "Ex")
    with client.pubsub() as pubsub:
        pubsub.psubscribe("__keyevent@*__:expired")
        assert pubsub.get_message(timeout=60)["type"] == "psubscribe"
        client.set("session", 1, px=10)
        assert pubsub.get_message(timeout=60)["data"] == b"session"


def test_djangos_cache_backend_works(port):
    cache = RedisCache(f"redis://127.0.0.1:{port}/0", {})
    cache.set("user", {"name": "Ada"}, timeout=1000)
    assert cache.get("user") == {"name": "Ada"}
    assert not cache.add("user", "other")
    assert cache.get_or_set("count", 1) == 1
    assert cache.incr("count", 4) == 5
    cache.set_many({"a": 1, "b": [2]}, timeout=1000)
    assert cache.get_many(["a", "b", "c"]) == {"a": 1, "b": [2]}
    assert cache.touch("a", timeout=None)
    cache.set("b", 1, timeout=0)
    assert not cache.has_key("b")
    assert cache.delete("a")
    assert cache.clear()
    assert cache.get("user") is None


def test_redis_cli_works(port):
    assert (
        run("redis-cli", port, stdin=b"set a 'b c'\nget a\nhset h f v\n")
        == "OK\nb c\n1\n"
    )
    assert run("redis-cli", port, "-3", "--no-raw", "hgetall", "h") == '1# "f" => "v"\n'
    piped = run("redis-cli", port, "--pipe", stdin=b"incr n\r\n" * 1000)
    assert "errors: 0, replies: 1000" in piped
    assert sorted(run("redis-cli", port, "--scan").split()) == ["a", "h", "n"]
    assert "Sampled 3 keys" in run("redis-cli", port, "--bigkeys")


def test_redis_benchmark_works(port):
    options = "-t ping,set,get,incr,hset,mset -n 2000 -r 1000 -c 10 -P 8 --csv"
    rows = list(
        csv.DictReader(run("redis-benchmark", port, *options.split()).splitlines())
    )
    assert [float(row["rps"]) > 0 for row in rows] == [True] * 7
