"""The metrics and the probes, and the alerts and the dashboard that rest on them."""

import http.client
import json
import re
import shutil
import signal
import socket
import subprocess
import urllib.parse

import pytest
import redis
import yaml
from conftest import PATIENCE, ROOT, eventually
from containers import run
from wane.v1 import admin_pb2, admin_pb2_grpc, cache_pb2_grpc
from wane.v1 import cache_pb2 as pb

MONITORING = ROOT / "k8s" / "components" / "monitoring"
METRICS = ["--metrics-listen", "127.0.0.1:0"]
METRIC_NAME = r"\b(?:wane|process)_\w+"


def fetch(address, path, method="GET"):
    """The status and the body."""
    client = http.client.HTTPConnection(address, timeout=PATIENCE)
    try:
        client.request(method, path)
        response = client.getresponse()
        return response.status, response.read().decode()
    finally:
        client.close()


def get(server, path):
    return fetch(server.address("metrics"), path)


def scrape(server):
    """Each series, as it is written, and its value."""
    lines = get(server, "/metrics")[1].splitlines()
    samples = [line.rsplit(" ", 1) for line in lines if not line.startswith("#")]
    assert len(dict(samples)) == len(samples), "a series is given twice"
    return {series: float(value) for series, value in samples}


def use(server):
    """A hit, a miss, an expiry and an error over each protocol."""
    cache = cache_pb2_grpc.CacheServiceStub(server.channel())
    operations = [
        {"set": {"key": b"word", "value": b"text"}},
        {"set": {"key": b"brief", "ttl_ms": 1}},
        {"get": {"key": b"word"}},
        {"get": {"key": b"absent"}},
        {"increment": {"key": b"word", "delta": 1}},
    ]
    cache.Batch(pb.BatchRequest(operations=operations))
    with redis.Redis(port=server.port("resp")) as client:
        client.set("briefer", "", px=1)
        client.mget("word", "absent")
        with pytest.raises(redis.ResponseError):
            client.hget("word", "field")


@pytest.fixture
def pair(start_server, tmp_path):
    """A primary and its replica, which have been used."""
    flags = ["--resp-listen", "127.0.0.1:0", "--data-dir", tmp_path / "data"]
    primary = start_server(*METRICS, *flags)
    replica = start_server(*METRICS, "--replica-of", primary.address())
    use(primary)
    lags = "wane_expiry_lag_seconds_count"
    eventually("two keys expire", lambda: scrape(primary)[lags] == 2)
    eventually("the replica follows", lambda: scrape(primary)["wane_replicas"] == 1)
    return primary, replica


@pytest.fixture
def rules(tmp_path):
    """The alerts as a plain rule file, made as the docs say."""
    path = tmp_path / "wane.rules.yaml"
    path.write_text(run("sed", "1,/^spec:/d", MONITORING / "alerts.yaml").stdout)
    return path


def alerts(rules):
    return [r for g in yaml.safe_load(rules.read_text())["groups"] for r in g["rules"]]


def dashboard_queries():
    panels = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
    return [target["expr"] for panel in panels for target in panel.get("targets", [])]


def test_promtool_finds_no_fault_in_the_metrics(pair, start_server):
    for server in [*pair, start_server(*METRICS)]:
        run("promtool", "check", "metrics", input=get(server, "/metrics")[1])


def test_the_metrics_tell_what_happened_and_agree_with_stats(pair):
    primary, replica = pair
    metrics = scrape(primary)
    admin = admin_pb2_grpc.AdminServiceStub(primary.channel())
    stats = admin.Stats(admin_pb2.StatsRequest())
    expected = {
        'wane_operations_total{protocol="grpc",operation="Set"}': 2,
        'wane_operations_total{protocol="resp",operation="mget"}': 1,
        'wane_errors_total{protocol="grpc",reason="NOT_AN_INTEGER"}': 1,
        'wane_errors_total{protocol="resp",reason="WRONGTYPE"}': 1,
        'wane_request_duration_seconds_count{protocol="grpc"}': 1,
        'wane_expiry_lag_seconds_bucket{le="1000"}': 2,
        "wane_hits_total": stats.total.hits,
        "wane_misses_total": 2,
        "wane_memory_payload_bytes": len("wordtext"),
        "wane_memory_limit_bytes": stats.settings.max_memory_bytes,
        "wane_expiry_budget_cores": 2 * 0.25,
        "wane_log_failing": 0,
        "wane_primary": 1,
    }
    for number, shard in enumerate(stats.shards):
        expected[f'wane_keys{{shard="{number}"}}'] = shard.keys
    assert {series: metrics[series] for series in expected} == expected
    operations = [n for s, n in metrics.items() if s.startswith("wane_operations_")]
    assert sum(operations) == stats.server.operations

    assert scrape(replica)["wane_primary"] == 0
    eventually("the link is up", lambda: scrape(replica)["wane_link_up"] == 1)
    primary.kill()
    eventually("lag grows", lambda: scrape(replica)["wane_link_lag_seconds"] > 0.1)
    assert scrape(replica)["wane_link_up"] == 0


def test_the_docs_list_exactly_the_metrics_that_are_served(pair):
    pages = "".join(get(server, "/metrics")[1] for server in pair)
    docs = (ROOT / "docs" / "monitoring.md").read_text()
    served = re.findall(r"^# TYPE (\w+)", pages, re.MULTILINE)
    assert set(re.findall(METRIC_NAME, docs)) == set(served)


def test_every_metric_that_the_dashboard_or_an_alert_names_is_served(pair, rules):
    served = {series.partition("{")[0] for each in pair for series in scrape(each)}
    queries = dashboard_queries() + [alert["expr"] for alert in alerts(rules)]
    named = set(re.findall(METRIC_NAME, " ".join(queries)))
    assert named and named <= served


def test_each_alert_fires_when_it_should_and_not_otherwise(rules):
    tests = shutil.copy(MONITORING / "alerts.test.yaml", rules.parent)
    run("promtool", "check", "rules", rules)
    run("promtool", "test", "rules", tests)
    tested = re.findall(r"alertname: (\w+)", (rules.parent / tests).read_text())
    assert set(tested) == {alert["alert"] for alert in alerts(rules)}


@pytest.fixture
def prometheus(pair, tmp_path):
    """The address of a real Prometheus that scrapes the pair."""
    targets = [{"targets": [server.address("metrics") for server in pair]}]
    job = {"job_name": "wane", "scrape_interval": "1s", "static_configs": targets}
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump({"scrape_configs": [job]}))
    log = tmp_path / "prometheus.log"
    flags = "--config.file=prometheus.yml --storage.tsdb.path=tsdb"
    command = ["prometheus", "--web.listen-address=127.0.0.1:0", *flags.split()]
    with log.open("w") as errors:
        process = subprocess.Popen(command, cwd=tmp_path, stderr=errors)
    try:
        ready = re.compile(r'"Listening on" address=(\S+).*ready to receive', re.DOTALL)
        yield eventually("Prometheus is up", lambda: ready.search(log.read_text()))[1]
    finally:
        process.kill()
        process.wait()


def test_every_query_of_the_dashboard_gets_data_from_prometheus(prometheus):
    variables = {"$job": "wane", "$instance": ".*", "$__rate_interval": "1m"}
    for query in dashboard_queries():
        filled = re.sub(r"\$\w+", lambda name: variables[name[0]], query)
        path = "/api/v1/query?" + urllib.parse.urlencode({"query": filled})

        def result(path=path):
            status, body = fetch(prometheus, path)
            assert status == 200, body
            return json.loads(body)["data"]["result"]

        eventually(f"there is data for {query}", result)


def test_a_server_without_its_data_is_alive_but_not_ready(start_server):
    primary = start_server()
    primary.process.send_signal(signal.SIGSTOP)
    replica = start_server(*METRICS, "--replica-of", primary.address(), wait=False)
    assert get(replica, "/livez") == (200, "alive\n")
    assert get(replica, "/readyz") == (503, "loading\n")
    assert scrape(replica)["wane_ready"] == 0
    primary.process.send_signal(signal.SIGCONT)
    eventually("it is ready", lambda: get(replica, "/readyz") == (200, "ready\n"))


def test_a_stopping_server_is_alive_but_not_ready(start_server):
    server = start_server(*METRICS, "--shutdown-delay", "10m")
    server.process.terminate()
    eventually("it is unready", lambda: get(server, "/readyz") == (503, "stopping\n"))
    assert get(server, "/livez") == (200, "alive\n")


def test_other_requests_get_an_error(start_server):
    server = start_server(*METRICS)
    address = server.address("metrics")
    assert fetch(address, "/")[0] == 404
    assert fetch(address, "/metrics", "POST")[0] == 405
    assert fetch(address, "/readyz?verbose", "HEAD") == (200, "")
    for request, status in [
        (b"\x16\x03\x01 not HTTP\r\n\r\n", b"400"),
        (b"GET /livez HTTP/1.1\r\nlong: ".ljust(16 << 10, b"x"), b"431"),
    ]:
        with socket.create_connection(("127.0.0.1", server.port("metrics"))) as client:
            client.sendall(request)
            assert client.recv(100).split()[1] == status


def test_idle_connections_make_way_for_a_probe(start_server):
    server = start_server(*METRICS)
    address = ("127.0.0.1", server.port("metrics"))
    idle = [socket.create_connection(address, PATIENCE) for _ in range(100)]
    assert get(server, "/livez")[0] == 200
    assert idle[0].recv(1) == b""
    for client in idle:
        client.close()
