"""Fixtures that run our image in Docker, for `pytest_plugins = ["containers"]`.

No image is pulled. The bases are made of this machine's programs and libraries, and ours is built
on them from k8s/Dockerfile. Whatever a fixture makes has a name of its own, and is removed.
"""

import io
import json
import re
import secrets
import shutil
import subprocess
import tarfile
import tempfile
from dataclasses import dataclass

import pytest
from conftest import BIN, ROOT, eventually

BINARIES = ["wane-server", "wane", "wane-loadtest"]

# A release build would take most of CI's time, so the build image's cargo hands over the binaries
# under test, and notes how it was called.
CARGO = """#!/bin/sh -e
echo "$@" >/cargo-arguments
mkdir -p target/release
cp /prebuilt/* target/release/
"""


def run(*command, check=True, **options):
    """Runs a program to its end, with its output as text."""
    command = [str(word) for word in command]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=300, check=False, **options
    )
    assert done.returncode == 0 or not check, f"{command}\n{done.stdout}{done.stderr}"
    return done


def unique(kind):
    return f"wane-test-{kind}-{secrets.token_hex(4)}"


def import_image(name, programs, libraries_of=(), scripts=None):
    """Makes an image of `programs`, given by their paths in it, and the libraries that they need."""
    needed = run("ldd", *programs.values(), *libraries_of).stdout
    libraries = {path: path for path in re.findall(r"(/\S+) \(0x", needed)}
    with tempfile.NamedTemporaryFile() as archive:
        with tarfile.open(archive.name, "w", dereference=True) as tar:
            for inside, outside in (programs | libraries).items():
                tar.add(outside, inside)
            for inside, text in (scripts or {}).items():
                entry = tarfile.TarInfo(inside.lstrip("/"))
                entry.size, entry.mode = len(text), 0o755
                tar.addfile(entry, io.BytesIO(text.encode()))
        path = "ENV PATH=/usr/local/bin:/usr/bin:/bin"
        run("docker", "import", "--change", path, archive.name, name)


@dataclass
class Images:
    wane: str
    # The Dockerfile's first stage.
    stage: str
    etcd: str


@pytest.fixture(scope="session")
def images():
    made = Images(unique("image"), unique("stage"), unique("etcd"))
    builder, runtime = unique("builder"), unique("runtime")
    try:
        tools = {f"/bin/{name}": shutil.which(name) for name in ["sh", "mkdir", "cp"]}
        ours = {f"/prebuilt/{name}": BIN / name for name in BINARIES}
        import_image(builder, tools | ours, scripts={"/bin/cargo": CARGO})
        import_image(runtime, {}, libraries_of=ours.values())
        import_image(made.etcd, {"/usr/local/bin/etcd": shutil.which("etcd")})
        build = ["docker", "build", "--force-rm", "-f", ROOT / "k8s" / "Dockerfile"]
        build += ["--build-arg", f"BUILD_IMAGE={builder}"]
        build += ["--build-arg", f"RUNTIME_IMAGE={runtime}"]
        run(*build, "--target", "build", "-t", made.stage, ROOT)
        run(*build, "-t", made.wane, ROOT)
        yield made
    finally:
        run("docker", "rmi", *vars(made).values(), builder, runtime, check=False)


class Container:
    def __init__(self, name):
        self.name = name

    def inspect(self):
        return json.loads(run("docker", "inspect", self.name).stdout)[0]

    def ip(self):
        [network] = self.inspect()["NetworkSettings"]["Networks"].values()
        return network["IPAddress"]

    def log(self):
        done = run("docker", "logs", self.name)
        return done.stdout + done.stderr

    def assert_running(self):
        state = self.inspect()["State"]
        assert state["Running"], f"the container ended: {state}\n{self.log()}"

    def wait_until_ready(self):
        def is_ready():
            self.assert_running()
            return "ready to serve" in self.log()

        eventually("the server is ready", is_ready)

    def exec(self, *command, check=True):
        return run("docker", "exec", self.name, *command, check=check)

    def wait(self):
        """The exit status, once there is one."""
        return int(run("docker", "wait", self.name).stdout)


class Docker:
    """Containers on a network of their own, which only they and this machine can reach."""

    def __init__(self):
        self.network = unique("network")
        self.containers = []
        run("docker", "network", "create", "--internal", self.network)

    def create(self, *arguments):
        """Takes the arguments of `docker create`."""
        container = Container(unique("container"))
        options = ["--name", container.name, "--network", self.network, "--pull=never"]
        run("docker", "create", *options, *arguments)
        self.containers.append(container)
        return container

    def run(self, *arguments):
        container = self.create(*arguments)
        run("docker", "start", container.name)
        return container

    def remove_containers(self):
        for container in self.containers:
            print(f"--- {container.name}\n{container.log()}")
            # One at a time: removed together, they can leave their network unremovable.
            run("docker", "rm", "--force", "--volumes", container.name)
        self.containers = []


@pytest.fixture
def docker(images):
    docker = Docker()
    yield docker
    docker.remove_containers()
    run("docker", "network", "rm", docker.network)
