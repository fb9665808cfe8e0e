"""Clients that put a cluster under load, record what they are told, and check that record."""

import bisect
import itertools
import random
import re
import subprocess
import threading
import time
from collections import defaultdict, namedtuple
from contextlib import contextmanager

import grpc
from cluster_rig import DIRECT, reason
from conftest import BIN, eventually
from wane.v1 import cache_pb2

# Longer than a failover, so that a call to a healthy server gets its answer.
CALL_TIMEOUT = 15
# Leaves the servers some of a small machine.
PAUSE = 0.01


def now_ms():
    return int(time.time() * 1000)


class Clients:
    """Runs loops in threads for the length of a `with`."""

    def __init__(self, loops):
        self.stopping = threading.Event()
        self.faults = []
        self.threads = [
            threading.Thread(target=self.run, args=[loop]) for loop in loops
        ]

    def run(self, loop):
        try:
            while not self.stopping.wait(PAUSE):
                loop()
        except Exception as fault:  # noqa: BLE001 - the test's thread raises it
            self.faults.append(fault)

    def __enter__(self):
        for thread in self.threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self.stopping.set()
        for thread in self.threads:
            thread.join()
        if self.faults:
            raise self.faults[0]


class Load(Clients):
    """Writes, deletes and reads through any of `nodes`.

    Each client has keys of its own, so a read must return what it last had acknowledged, or what
    it wrote with an unknown outcome. With `lossy`, only deadlines are checked.
    """

    def __init__(self, nodes, lossy=False):
        self.nodes = nodes
        self.lossy = lossy
        # For each key the last acknowledged value, and those that may have landed. None: missing.
        self.certain = {}
        self.unknown = defaultdict(set)
        self.serial = itertools.count()
        self.rounds = 0
        # The reasons of the operations that failed.
        self.failures = []
        dice = [random.Random(client) for client in range(3)]
        super().__init__(
            [lambda nth=nth: self.round(nth, dice[nth]) for nth in range(3)]
        )

    def round(self, client, dice):
        plan = [
            self.choose(b"load-%d-%d" % (client, dice.randrange(150)), dice)
            for _ in range(20)
        ]
        request = cache_pb2.BatchRequest(
            operations=[operation for _, _, operation in plan]
        )
        sent = now_ms()
        try:
            outcomes = (
                dice.choice(self.nodes)
                .cache.Batch(request, timeout=CALL_TIMEOUT)
                .outcomes
            )
        except grpc.RpcError as error:
            outcomes = [cache_pb2.Outcome(failure={"reason": reason(error)})] * len(
                plan
            )
        for (key, value, operation), outcome in zip(plan, outcomes, strict=True):
            if outcome.HasField("failure"):
                self.failures.append(outcome.failure.reason)
                if "get" not in operation and outcome.failure.reason in (
                    "",
                    "OUTCOME_UNKNOWN",
                ):
                    self.unknown[key].add(value)
            elif "get" in operation:
                self.check(key, outcome.get, sent)
            else:
                self.certain[key] = value
        self.rounds += not any(outcome.HasField("failure") for outcome in outcomes)

    def choose(self, key, dice):
        """A key, what it holds afterwards as a serial number and a deadline, and the operation."""
        kind = dice.choices(["get", "delete", "set", "brief"], [5, 1, 3, 1])[0]
        if kind in ("get", "delete"):
            return key, None, {kind: {"key": key}}
        value = (
            next(self.serial),
            now_ms() + (dice.randrange(50, 3000) if kind == "brief" else 10**7),
        )
        return (
            key,
            value,
            {"set": {"key": key, "value": b"%d %d" % value, "expires_at_ms": value[1]}},
        )

    def check(self, key, found, sent):
        allowed = {self.certain.get(key)} | self.unknown[key]
        if found.found:
            value = tuple(map(int, found.value.split()))
            assert sent <= value[1] == found.expires_at_ms, (
                f"{key} was served after its deadline"
            )
            assert self.lossy or value in allowed, (
                f"{key} holds {value}, not one of {allowed}"
            )
        else:
            may_be_gone = any(value is None or value[1] < now_ms() for value in allowed)
            assert self.lossy or may_be_gone, f"{key} has lost {allowed}"

    def go_on(self, rounds=30):
        """Waits until so many more batches have succeeded whole."""
        goal = self.rounds + rounds
        eventually(
            "the load makes progress", lambda: self.rounds >= goal or self.faults
        )

    def audit(self, node):
        """Reads every key once the load has ended."""
        assert self.certain
        sent = now_ms()
        for key, found in zip(self.certain, node.read(list(self.certain)), strict=True):
            self.check(key, found, sent)


# An acknowledged increment: when it began and ended, who took it, and the counter's value.
Write = namedtuple("Write", "began ended by value")


class Rivals(Clients):
    """Asks each of `nodes`, directly and all the time, to take a write to the same key."""

    def __init__(self, nodes, key=b"contested"):
        self.request = cache_pb2.IncrementRequest(key=key, delta=1)
        self.accepted = []
        super().__init__([lambda node=node: self.attempt(node) for node in nodes])

    def attempt(self, node):
        began = time.monotonic()
        try:
            counter = node.cache.Increment(
                self.request, timeout=CALL_TIMEOUT, metadata=DIRECT
            )
        except grpc.RpcError:
            return
        self.accepted.append(
            Write(began, time.monotonic(), node.address, counter.value)
        )

    def await_write(self, wanted):
        """Waits for a write from now on that a server whose address is `wanted` takes."""
        since = time.monotonic()

        def taken():
            return any(
                began > since and wanted(by) for began, _, by, _ in self.accepted
            )

        eventually("a write is taken", taken)

    def check(self, changes, lossy=False):
        """The writer changed no more often than the slot changed hands.

        Two servers that took writes at once would have taken turns. Only writes that don't
        overlap have an order, so only those count.
        """
        writes = sorted(self.accepted, key=lambda write: write.ended)
        turns = writes[:1]
        for write in writes:
            if write.by != turns[-1].by and write.began > turns[-1].ended:
                turns.append(write)
        assert 1 < len(turns) <= changes + 1, turns
        if lossy:
            return
        ends = [write.ended for write in writes]
        values = [write.value for write in writes]
        highest = [0, *itertools.accumulate(values, max)]
        for write in writes:
            before = highest[bisect.bisect_left(ends, write.began)]
            assert write.value > before, f"{write} undid an acknowledged increment"
        assert len(set(values)) == len(values), "two writes counted the same"


class Watcher(Clients):
    """Collects events through any of `nodes`, resuming where the stream broke."""

    def __init__(self, nodes, **request):
        self.nodes = itertools.cycle(nodes)
        self.request = cache_pb2.WatchRequest(**request)
        self.events = []
        self.lost = False
        self.call = None
        super().__init__([self.read])

    def read(self):
        self.call = next(self.nodes).cache.Watch(self.request)
        if self.stopping.is_set() or self.lost:
            self.call.cancel()
        try:
            for response in self.call:
                self.events += response.events
                self.request.resume_token = response.resume_token
        except grpc.RpcError as error:
            self.lost |= error.code() == grpc.StatusCode.OUT_OF_RANGE

    def __enter__(self):
        super().__enter__()
        eventually("the watch is confirmed", lambda: self.request.resume_token)
        return self

    def __exit__(self, *_):
        self.stopping.set()
        self.call.cancel()
        super().__exit__()

    def await_events(self, count):
        eventually(
            f"{count} events have come", lambda: self.lost or len(self.events) >= count
        )


@contextmanager
def steady_load(node, tmp_path):
    """Runs the Rust client's example of that name, which checks its own answers and events.

    Gives a function that waits for the load to go on, and returns the totals.
    """
    report = tmp_path / "totals"
    with report.open("w") as output:
        process = subprocess.Popen(
            [BIN / "examples" / "steady_load"],
            env={"WANE_SERVER": node.address},
            stdin=subprocess.PIPE,
            stdout=output,
        )

    def latest():
        assert process.poll() is None, "the load has ended"
        pairs = re.findall(r"(\w+)=(\d+)\s", report.read_text())
        return {"calls": 0, "events": 0} | {name: int(count) for name, count in pairs}

    def go_on(until="events"):
        goal = latest()[until] + 200
        eventually(f"{until} flow", lambda: latest()[until] > goal)
        return latest()

    try:
        go_on()
        yield go_on
    finally:
        process.kill()
        process.communicate()


def faults(totals):
    return {
        name for name in ("failed", "unknown", "wrong", "gaps", "lost") if totals[name]
    }
