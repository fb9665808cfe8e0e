"""Fixtures that start our binaries on free ports, and Python stubs for the gRPC API."""

import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import grpc
import grpc_tools
import pytest
from grpc_tools import protoc

ROOT = Path(__file__).resolve().parents[2]
BIN = Path(os.environ.get("WANE_BIN", ROOT / "target" / "debug")).resolve()
# How long to wait for what should happen at once, on a machine that may be very busy.
PATIENCE = 60

pytest.register_assert_rewrite("cluster_history", "cluster_rig", "containers", "pods")


def pytest_configure(config):
    """Makes `from wane.v1 import cache_pb2` work in every test file."""
    stubs = tempfile.TemporaryDirectory()
    config.add_cleanup(stubs.cleanup)
    includes = [ROOT / "proto", Path(grpc_tools.__file__).parent / "_proto"]
    status = protoc.main(
        ["protoc", f"--python_out={stubs.name}", f"--grpc_python_out={stubs.name}"]
        + [f"-I{folder}" for folder in includes]
        + [str(file) for file in (ROOT / "proto" / "wane").rglob("*.proto")]
    )
    assert status == 0, "protoc failed"
    sys.path.insert(0, stubs.name)


def eventually(what, probe, timeout=PATIENCE):
    """Asks again and again until `probe` gives something true, and returns that."""
    deadline = time.monotonic() + timeout
    while not (found := probe()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.02)
    return found


class Server:
    """A `wane-server` process. Its flags override the defaults here."""

    def __init__(self, flags, log_path):
        self.flags = [str(flag) for flag in flags]
        self.log_path = log_path
        self._spawn("127.0.0.1:0")

    def _spawn(self, listen):
        command = [BIN / "wane-server", "--threads", "2", "--listen", listen]
        with self.log_path.open("wb") as log:
            self.process = subprocess.Popen(command + self.flags, stderr=log)

    def log(self):
        return self.log_path.read_text(errors="replace")

    def wait_for_log(self, pattern):
        """The first match of a regular expression in the log, once there is one."""

        def search():
            ended = self.process.poll() is not None
            match = re.search(pattern, self.log())
            assert match or not ended, f"the server ended:\n{self.log()}"
            return match

        return eventually(f"the server logs {pattern!r}", search)

    def address(self, protocol="grpc"):
        """HOST:PORT of `grpc`, `resp` or `metrics`."""
        return self.wait_for_log(rf'listening for {protocol} on ([^\s"]+)[\s"]')[1]

    def port(self, protocol="grpc"):
        return int(self.address(protocol).rpartition(":")[2])

    def channel(self):
        options = [
            ("grpc.max_receive_message_length", -1),
            ("grpc.enable_http_proxy", 0),
        ]
        return grpc.insecure_channel(self.address(), options)

    def stop(self):
        """Sends SIGTERM and returns the exit status."""
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(PATIENCE)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def restart(self):
        """Kills the server if it still runs, and starts it on the same gRPC address."""
        address = self.address()
        self.kill()
        self._spawn(address)
        self.wait_for_log("ready to serve")


@pytest.fixture
def start_server(tmp_path):
    """`start_server(*flags)` gives a server that is ready, unless `wait=False`."""
    servers = []

    def start(*flags, wait=True):
        servers.append(Server(flags, tmp_path / f"server-{len(servers)}.log"))
        if wait:
            servers[-1].wait_for_log("ready to serve")
        return servers[-1]

    yield start
    for server in servers:
        server.kill()
        print(server.log())


@pytest.fixture
def server(start_server):
    return start_server()
