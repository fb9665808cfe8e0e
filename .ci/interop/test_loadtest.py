"""`wane-loadtest` against Wane, its peers, and a server that misbehaves on purpose."""

import contextlib
import itertools
import json
import os
import signal
import socket
import socketserver
import subprocess
import threading
import time
from pathlib import Path

import pytest
from conftest import BIN, PATIENCE, ROOT, eventually

LOADTEST = BIN / "wane-loadtest"
TRACE = ROOT.parent / "shared" / "data" / "cloudphysics-blocks.txt"
BRIEF = ["--duration=400ms", "--warm-up=0s", "--keys=200", "--connections=2"]
EVERY_OPERATION = "--operations=get:5,set,add,replace,delete,incr"
CLEAN = {"errors": 0, "timeouts": 0, "wrong_values": 0, "late_values": 0, "first": None}


def spawn(*arguments, **options):
    command = [LOADTEST, "--json", f"--timeout={PATIENCE}s", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, text=True, **pipes, **options)


def finish(process, status=0):
    """The JSON that a command printed, or else its complaint."""
    try:
        output, errors = process.communicate(timeout=5 * PATIENCE)
    finally:
        process.kill()
    assert process.returncode == status, output + errors
    return json.loads(output) if output else errors


def loadtest(*arguments, status=0):
    return finish(spawn(*arguments), status)


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture(params=["pipeline", "unary", "client", "resp", "redis", "memcached"])
def target(request, start_server):
    """The flags that lead to a fresh server, for each protocol."""
    if request.param not in ("redis", "memcached"):
        server = start_server("--resp-listen", "127.0.0.1:0")
        address = server.address("resp" if request.param == "resp" else "grpc")
        yield [f"--server={address}", f"--protocol={request.param}"]
        return
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = {
        "redis": f"redis-server --bind 127.0.0.1 --port {port} --dbfilename none",
        "memcached": f"memcached -l 127.0.0.1 -p {port} -u root",
    }[request.param]
    with subprocess.Popen(command.split(), stdout=subprocess.DEVNULL) as peer:
        try:
            eventually("the peer listens", lambda: listens(port))
            yield [f"--server={request.param}://127.0.0.1:{port}"]
        finally:
            peer.kill()


@contextlib.contextmanager
def faulty(answer_get):
    """A RESP server that expires nothing, and answers a GET with `answer_get(value)`."""
    values = {}

    class Handler(socketserver.StreamRequestHandler):
        disable_nagle_algorithm = True

        def bulk(self):
            return self.rfile.read(int(self.rfile.readline()[1:]) + 2)[:-2]

        def handle(self):
            with contextlib.suppress(ConnectionError):
                while header := self.rfile.readline():
                    name, *words = [self.bulk() for _ in range(int(header[1:]))]
                    if name == b"SET":
                        values[words[0]] = words[1]
                    is_get = name == b"GET"
                    reply = answer_get(values[words[0]]) if is_get else b"+OK\r\n"
                    self.wfile.write(reply)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever).start()
        try:
            yield f"--server=redis://127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()


def bulk(value):
    return b"$%d\r\n%s\r\n" % (len(value), value)


def test_every_operation_checks_out_over_every_protocol(target):
    mixes = [EVERY_OPERATION, "--value-size=1..30:9,100KiB:1", "--ttl=20ms..1s,none"]
    result = loadtest("run", *target, *BRIEF, *mixes)
    assert result["faults"] == CLEAN
    assert result["measurements"][0]["hits"] > 0


def test_a_replay_misses_each_distinct_key_once(target, tmp_path):
    keys = [str(n * n % 301) for n in range(1000)]
    trace = tmp_path / "keys.txt"
    trace.write_text("\n".join(keys))
    (measured,) = loadtest("replay", trace, "--connections=3", *target)["measurements"]
    assert measured["misses"] == len(set(keys))
    assert measured["hits"] == len(keys) - len(set(keys))


def test_the_real_trace_misses_each_distinct_key_once(server):
    result = loadtest("replay", TRACE, "--server", server.address())
    assert result["measurements"][0]["misses"] == len(set(TRACE.read_text().split()))


def test_a_twitter_trace_keeps_its_operations_and_its_clock(server, tmp_path):
    trace = tmp_path / "twitter.csv"
    trace.write_text(
        "0,long,4,50,1,set,86400\n0,short,5,50,1,set,1\n0,gone,4,50,1,add,86400\n"
        "0,gone,4,0,1,delete,0\n"
        "100,long,4,50,1,get,0\n100,short,5,50,1,get,0\n100,gone,4,0,1,get,0\n"
    )
    result = loadtest("replay", trace, "--speed=50", "--server", server.address())
    (measured,) = result["measurements"]
    assert (measured["hits"], measured["misses"]) == (1, 2)


def test_a_bad_line_is_named(server, tmp_path):
    trace = tmp_path / "twitter.csv"
    trace.write_text("0,a,1,5,1,set,9\n\n0,a,1,five,1,set,9\n")
    complaint = loadtest("replay", trace, "--server", server.address(), status=2)
    assert 'line 3: the value size "five"' in complaint


def test_a_wrong_value_fails_the_run():
    with faulty(lambda value: bulk(value[:-1])) as server:
        faults = loadtest("run", server, *BRIEF, status=1)["faults"]
    assert faults["wrong_values"] > 0


def test_a_value_served_after_its_deadline_fails_the_run():
    flags = ["--keys=5", "--duration=3s", "--ttl=10ms", "--operations=get"]
    with faulty(bulk) as server:
        faults = loadtest("run", server, "--rate=100", *flags, status=1)["faults"]
    assert faults["late_values"] > 0
    assert faults["wrong_values"] == 0


def test_every_refusal_is_counted():
    with faulty(lambda _: b"-BUSY no\r\n") as server:
        result = loadtest("run", server, *BRIEF, "--operations=get", status=3)
    assert result["faults"]["errors"] == result["measurements"][0]["operations"]
    assert result["faults"]["first"] == "BUSY no"


def test_every_timeout_is_counted():
    with faulty(lambda _: b"") as server:
        flags = ["--operations=get", "--timeout=2s"]
        result = loadtest("run", server, *BRIEF, *flags, status=3)
    assert result["faults"]["timeouts"] == result["measurements"][0]["operations"] > 0


def test_an_open_loop_counts_the_wait_behind_a_slow_server():
    def slowly(value):
        time.sleep(0.02)
        return bulk(value)

    flags = ["--keys=5", "--connections=1", "--depth=1", "--duration=1s", "--rate=500"]
    with faulty(slowly) as server:
        (measured,) = loadtest("run", server, *flags)["measurements"]
    assert measured["latency_seconds"]["p50"] > 0.5
    assert measured["unsent"] > 500


def test_a_refused_token_or_a_closed_port_is_explained(start_server, tmp_path):
    tokens = tmp_path / "tokens"
    tokens.write_text("a-long-enough-secret write\n")
    server = f"--server={start_server('--token-file', tokens).address()}"
    assert "Unauthenticated" in loadtest("run", server, *BRIEF, status=3)
    loadtest("run", server, *BRIEF, "--token=a-long-enough-secret")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        assert f"cannot reach {address}" in loadtest("--server", address, status=3)


def test_without_arguments_it_runs_and_ctrl_c_prints_what_it_has():
    reads = itertools.count()
    reading = threading.Event()

    def counting(value):
        if next(reads) > 100:
            reading.set()
        return bulk(value)

    with faulty(counting) as server:
        address = server.removeprefix("--server=")
        process = spawn(env={**os.environ, "WANE_SERVER": address})
        assert reading.wait(2 * PATIENCE)
        process.send_signal(signal.SIGINT)
        result = finish(process, status=130)
    assert result["interrupted"]
    assert result["description"].startswith("100k keys")


def test_a_preset_sweep_makes_a_self_contained_page(server, tmp_path):
    page = tmp_path / "report.html"
    flags = ["--preset=twitter-23", "--rate=200,400", f"--html={page}"]
    result = loadtest("run", "--server", server.address(), *BRIEF, *flags)
    assert result["description"].startswith("A model of Twitter's cluster 23")
    assert page.read_text().count("<svg") == 3
    assert "src=" not in page.read_text()


def test_compare_gives_each_target_a_figure(tmp_path):
    scenarios = (
        "lag,dead-share,storm,idle,overhead,throughput-pipeline,growth,persistence"
    )
    result = loadtest(
        "compare",
        *["--keys=2k", "--repeats=1", "--duration=500ms", "--contenders=wane,valkey"],
        *[f"--scenarios={scenarios}", f"--plots={tmp_path}"],
    )
    assert [scenario["name"] for scenario in result["scenarios"]] == scenarios.split(
        ","
    )
    for scenario in result["scenarios"]:
        assert all(target["verdict"] != "unknown" for target in scenario["targets"])
    heard = {
        target["figure"]: target["measured"]
        for target in result["scenarios"][0]["targets"]
    }
    assert (heard["watch_heard"], heard["early"]) == (1000, 0)
    assert (tmp_path / "lag-percentiles.svg").read_text().startswith("<svg")


def test_compare_names_an_absent_peer():
    flags = [
        "--scenarios=overhead",
        "--contenders=wane,redis",
        "--keys=1k",
        "--repeats=2",
    ]
    result = finish(spawn("compare", *flags, env={"PATH": os.devnull}))
    assert result["versions"]["redis"] is None
    (figure,) = result["scenarios"][0]["figures"]
    assert len(figure["contenders"]["wane"]["samples"]) == 2


def runs(pid):
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        return "State:\tZ" not in Path(f"/proc/{pid}/status").read_text()
    return False


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_compare_leaves_no_server_behind(ending, tmp_path):
    flags = ["--scenarios=overhead,latency", "--contenders=redis", "--duration=1h"]
    environment = {**os.environ, "TMPDIR": str(tmp_path)}
    process = spawn("compare", "--keys=1k", *flags, env=environment)
    assert any(line.startswith("latency") for line in process.stderr)
    children = Path(f"/proc/{process.pid}/task/{process.pid}/children")
    (server,) = eventually("it starts a server", lambda: children.read_text().split())
    process.send_signal(ending)
    result = finish(process, 130 if ending == signal.SIGINT else -ending)
    eventually("the server is gone", lambda: not runs(server))
    if ending == signal.SIGINT:
        assert result["interrupted"]
        assert result["scenarios"][0]["figures"]
        assert not list(tmp_path.iterdir())
