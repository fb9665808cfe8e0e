"""Each stated limit, at it and far beyond it, on a server whose container has 256 MiB."""

import contextlib
import socket

import grpc
import pytest
import redis
from wane.v1 import cache_pb2, cache_pb2_grpc, hash_pb2

pytest_plugins = ["containers"]

KIB, MIB = 1 << 10, 1 << 20
KEY, VALUE, OPERATIONS, FIELDS = 64 * KIB, 16 * MIB, 10_000, 100_000
# More than the container could hold.
HUGE = 300 * MIB


@pytest.fixture
def ip(docker, images):
    container = docker.run(
        *["--memory=256m", "--memory-swap=256m", images.wane],
        *["--allow-anonymous", "--resp-listen=0.0.0.0:6379"],
    )
    container.wait_until_ready()
    yield container.ip()
    container.assert_running()
    assert redis.Redis(container.ip()).set("still", "serving")


@pytest.fixture
def cache(ip):
    options = [("grpc.max_receive_message_length", -1), ("grpc.enable_http_proxy", 0)]
    with grpc.insecure_channel(f"{ip}:50051", options) as channel:
        yield cache_pb2_grpc.CacheServiceStub(channel)


def refusal(method, request, **options):
    with pytest.raises(grpc.RpcError) as caught:
        method(request, **options)
    return caught.value.details()


def test_the_limits_of_grpc_on_sizes(cache):
    def write(key=1, value=1):
        return cache_pb2.SetRequest(key=bytes(key), value=bytes(value))

    assert cache.Set(write(KEY, VALUE)).stored
    assert len(cache.Get(cache_pb2.GetRequest(key=bytes(KEY))).value) == VALUE
    assert str(KEY) in refusal(cache.Set, write(key=KEY + 1))
    assert str(VALUE) in refusal(cache.Set, write(value=VALUE + 1))
    assert str(VALUE + 4 * MIB) in refusal(cache.Set, write(value=HUGE))

    assert len(cache.Scan(cache_pb2.ScanRequest(prefix=bytes(KEY))).keys) == 1
    assert "64 KiB" in refusal(cache.Scan, cache_pb2.ScanRequest(glob=bytes(KEY + 1)))
    assert "limit" in refusal(cache.Scan, cache_pb2.ScanRequest(prefix=bytes(HUGE)))

    reads = [{"get": {"key": bytes(KEY)}}] * 200
    outcomes = cache.Batch(cache_pb2.BatchRequest(operations=reads)).outcomes
    reasons = [outcome.failure.reason for outcome in outcomes]
    assert reasons == [""] + ["REPLY_TOO_LARGE"] * 199

    assert cache.Set(write(), metadata=[("note", "x" * 15 * KIB)]).stored
    refusal(cache.Set, write(), metadata=[("note", "x" * MIB)])


def test_the_limits_of_grpc_on_counts(cache):
    def repeated(message, times):
        """Merging messages joins their lists."""
        return type(message).FromString(message.SerializeToString() * times)

    count = {"increment": {"key": b"n", "delta": 1}}
    missing = {"key": b"absent", "exists": False}
    for method, one in [
        (cache.Batch, cache_pb2.BatchRequest(operations=[count])),
        (cache.Txn, cache_pb2.TxnRequest(then_operations=[count])),
        (cache.Txn, cache_pb2.TxnRequest(conditions=[missing])),
    ]:
        method(repeated(one, OPERATIONS))
        for times in [OPERATIONS + 1, 100 * OPERATIONS]:
            assert str(OPERATIONS) in refusal(method, repeated(one, times))
    assert cache.Get(cache_pb2.GetRequest(key=b"n")).value == b"%d" % (2 * OPERATIONS)

    fields = [{"name": b"%d" % n} for n in range(FIELDS)]
    assert cache.HashSet(hash_pb2.HashSetRequest(fields=fields)).added == FIELDS
    for times in [FIELDS + 1, 50 * FIELDS]:
        too_many = repeated(hash_pb2.HashSetRequest(fields=[{}]), times)
        assert str(FIELDS) in refusal(cache.HashSet, too_many)
    page = cache.HashGetAll(hash_pb2.HashGetAllRequest(limit=2**32 - 1))
    assert 0 < len(page.fields) <= 10_000 and page.cursor


def answer(ip, *pieces):
    """The first line that comes back, even if the server hangs up before all is sent."""
    with socket.create_connection((ip, 6379), timeout=120) as connection:
        with contextlib.suppress(ConnectionError):
            for piece in pieces:
                connection.sendall(piece)
        return connection.makefile("rb").readline()


def bulk(data):
    return b"$%d\r\n%b\r\n" % (len(data), data)


def test_the_limits_of_resp(ip):
    cache = redis.Redis(ip, socket_timeout=120, retry=None)
    assert cache.set(bytes(KEY), bytes(VALUE))
    assert len(cache.get(bytes(KEY))) == VALUE
    for refused in [
        lambda: cache.set(bytes(KEY + 1), b""),
        lambda: cache.append(bytes(KEY), b"x"),
        lambda: cache.setrange("sparse", HUGE, b"x"),
        lambda: cache.mget([bytes(KEY)] * 100),
        lambda: cache.keys("*" * (4 * KIB + 1)),
        lambda: cache.client_setname("n" * (KIB + 1)),
        lambda: cache.hset("h", "f", "v") and cache.hrandfield("h", -(2**40)),
        lambda: cache.pipeline().watch(*range(100_001)),
    ]:
        with pytest.raises(redis.ResponseError):
            refused()
    assert cache.keys("*" * (4 * KIB - 1) + "h") == [b"h"]
    assert cache.client_setname("n" * KIB)
    assert cache.pipeline().watch(*range(100_000))

    exists, most = bulk(b"exists"), 2**20
    assert answer(ip, b"*%d\r\n" % most, exists, bulk(b"h") * (most - 1)) == (
        b":%d\r\n" % (most - 1)
    )
    assert answer(ip, b"exists " + b"k" * (KEY - 9) + b"\r\n") == b":0\r\n"
    largest = bulk(bytes(VALUE))
    for too_much in [
        [b"*%d\r\n" % (most + 1)],
        [b"*2\r\n", exists, b"$%d\r\n" % (VALUE + 1)],
        [b"*21\r\n", exists, *[largest] * 20],
        [b"k" * MIB] * 300,
    ]:
        assert answer(ip, *too_much).startswith((b"-ERR Protocol", b"-OVERLOADED"))
