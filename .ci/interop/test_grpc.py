"""Python's grpcio as an outside client of the gRPC API."""

import queue
import signal

import grpc
import pytest
from conftest import PATIENCE
from google.protobuf.descriptor_pool import DescriptorPool
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from wane.v1 import cache_pb2 as pb
from wane.v1 import cache_pb2_grpc, hash_pb2, lease_pb2


@pytest.fixture
def cache(server):
    with server.channel() as channel:
        yield cache_pb2_grpc.CacheServiceStub(channel)


def assert_fails(call, code, reason):
    with pytest.raises(grpc.RpcError) as raised:
        call()
    assert raised.value.code() == code
    details = dict(raised.value.trailing_metadata())["grpc-status-details-bin"]
    assert b"google.rpc.ErrorInfo" in details
    assert reason.encode() in details


@pytest.mark.parametrize("size", [0, 100, 16 << 20])
def test_a_value_comes_back_with_its_version_and_deadline(cache, size):
    value = b"\x00\xff" * (size // 2)
    stored = cache.Set(pb.SetRequest(key=b"", value=value, ttl_ms=600_000))
    got = cache.Get(pb.GetRequest(key=b""))
    assert (got.found, got.version, got.value == value) == (True, stored.version, True)
    assert got.expires_at_ms == cache.Ttl(pb.TtlRequest(key=b"")).expires_at_ms > 0


def test_bad_input_gets_a_code_and_a_reason(cache):
    invalid = grpc.StatusCode.INVALID_ARGUMENT
    for request, reason in [
        (pb.SetRequest(key=b"k", ttl_ms=0), "INVALID_TTL"),
        (pb.SetRequest(key=b"k", value=bytes(17 << 20)), "VALUE_TOO_LARGE"),
        (pb.SetRequest(key=b"k", value=bytes(40 << 20)), "REQUEST_TOO_LARGE"),
    ]:
        assert_fails(lambda request=request: cache.Set(request), invalid, reason)
    compressible = pb.SetRequest(key=b"k", value=bytes(1000))
    assert_fails(
        lambda: cache.Set(compressible, compression=grpc.Compression.Gzip),
        grpc.StatusCode.UNIMPLEMENTED,
        "NOT_ENABLED",
    )
    assert not cache.Get(pb.GetRequest(key=b"k")).found


@pytest.mark.parametrize("method", ["Get", "HashSet", "Batch", "Txn", "Watch"])
def test_bytes_that_are_no_message_are_refused(server, method):
    call = server.channel().unary_unary(f"/wane.v1.CacheService/{method}")
    invalid = grpc.StatusCode.INVALID_ARGUMENT
    assert_fails(lambda: call(b"\x0a\x7fshort"), invalid, "INVALID_ARGUMENT")


def test_an_unknown_method_is_unimplemented(server):
    for path in ["/wane.v1.CacheService/Teleport", "/other.Service/Get"]:
        with pytest.raises(grpc.RpcError) as raised:
            server.channel().unary_unary(path)(b"")
        assert raised.value.code() == grpc.StatusCode.UNIMPLEMENTED


def test_a_pipeline_answers_in_order(cache):
    add = pb.Operation(increment=pb.IncrementRequest(key=b"n", delta=1))
    requests = (pb.PipelineRequest(operations=[add] * 32) for _ in range(200))
    values = [
        outcome.increment.value
        for response in cache.Pipeline(requests)
        for outcome in response.outcomes
    ]
    assert values == list(range(1, 6401))


def test_a_transaction_writes_a_hash_and_a_lease_fills_a_key(cache):
    field = hash_pb2.FieldValue(name=b"f", value=b"v")
    write = pb.Operation(hash_set=hash_pb2.HashSetRequest(key=b"h", fields=[field]))
    absent = pb.Condition(key=b"h", exists=False)
    txn = pb.TxnRequest(conditions=[absent], then_operations=[write])
    assert [cache.Txn(txn).succeeded for _ in range(2)] == [True, False]
    assert cache.HashGet(hash_pb2.HashGetRequest(key=b"h", field=b"f")).value == b"v"

    ask = lease_pb2.GetOrLeaseRequest(key=b"k", lease_ms=600_000)
    lease = cache.GetOrLease(ask).lease
    waiting = cache.GetOrLease.future(ask)
    cache.FillLease(lease_pb2.FillLeaseRequest(key=b"k", lease=lease, value=b"v"))
    assert waiting.result().value == b"v"


def test_an_expiry_while_the_watcher_is_away_arrives_with_its_value(cache):
    request = pb.WatchRequest(kinds=[pb.EVENT_KIND_EXPIRED], with_values=True)
    stream = cache.Watch(request)
    request.resume_token = next(stream).resume_token
    stream.cancel()
    cache.Set(pb.SetRequest(key=b"k", value=b"last", ttl_ms=1))
    responses = cache.Watch(request, timeout=PATIENCE)
    event = next(event for response in responses for event in response.events)
    assert (event.key, event.value) == (b"k", b"last")


def test_health_and_both_versions_of_reflection_answer(server):
    channel = server.channel()
    health = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
    assert health.status == health_pb2.HealthCheckResponse.SERVING
    pool = DescriptorPool(ProtoReflectionDescriptorDatabase(channel))
    assert "HashSet" in pool.FindServiceByName("wane.v1.CacheService").methods_by_name

    # The two versions have the same messages.
    v1 = channel.stream_stream(
        "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
        reflection_pb2.ServerReflectionRequest.SerializeToString,
        reflection_pb2.ServerReflectionResponse.FromString,
    )
    [answer] = v1(iter([reflection_pb2.ServerReflectionRequest(list_services="")]))
    names = {service.name for service in answer.list_services_response.service}
    assert {"wane.v1.AdminService", "grpc.health.v1.Health"} <= names


def test_a_token_travels_as_a_bearer_header(start_server, tmp_path):
    tokens = tmp_path / "tokens"
    tokens.write_text("# Saved by PowerShell\r\nreader read\r\n", encoding="utf-16")
    server = start_server("--token-file", tokens)
    cache = cache_pb2_grpc.CacheServiceStub(server.channel())
    large = pb.SetRequest(value=bytes(8 << 20))
    unknown, denied = grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED
    assert_fails(lambda: cache.Set(large), unknown, "UNAUTHENTICATED")
    reader = [("authorization", "Bearer reader")]
    assert_fails(lambda: cache.Set(large, metadata=reader), denied, "PERMISSION_DENIED")
    assert not cache.Get(pb.GetRequest(), metadata=reader).found


def test_open_streams_and_idle_channels_do_not_hold_up_a_shutdown(server, cache):
    idle = cache_pb2_grpc.CacheServiceStub(server.channel())
    idle.Get(pb.GetRequest())
    requests = queue.Queue()
    requests.put(pb.PipelineRequest())
    streams = [cache.Pipeline(iter(requests.get, None)), cache.Watch(pb.WatchRequest())]
    for stream in streams:
        next(stream)
    server.process.send_signal(signal.SIGTERM)
    for stream in streams:
        assert_fails(stream.__next__, grpc.StatusCode.UNAVAILABLE, "SHUTTING_DOWN")
    requests.put(None)
    assert server.process.wait(PATIENCE) == 0
    assert "did not drain" not in server.log()
