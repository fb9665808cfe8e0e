"""What `wane` does only on a terminal, and the examples that the docs show."""

import fcntl
import os
import pty
import re
import select
import struct
import subprocess
import sys
import termios

import pytest
from conftest import BIN, PATIENCE, ROOT


@pytest.fixture
def environment(server, tmp_path):
    return os.environ | {
        "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
        "TERM": "xterm",
        "WANE_SERVER": server.address(),
        "XDG_STATE_HOME": str(tmp_path),
    }


@pytest.fixture
def shell(environment, tmp_path):
    """Runs a script off any terminal, and gives its output."""

    def run(script):
        return subprocess.check_output(
            ["sh", "-ec", script],
            env=environment,
            cwd=tmp_path,
            stdin=subprocess.DEVNULL,
            timeout=PATIENCE,
            text=True,
        )

    return run


class Terminal:
    """`wane` on a pseudo-terminal of 80 by 24."""

    def __init__(self, environment, arguments):
        self.master, slave = pty.openpty()
        fcntl.ioctl(slave, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
        self.process = subprocess.Popen(
            ["setsid", "--ctty", "--wait", BIN / "wane", *arguments],
            env=environment,
            stdin=slave,
            stdout=slave,
            stderr=slave,
        )
        os.close(slave)
        self.unread = b""

    def type(self, text):
        os.write(self.master, text.encode())

    def expect(self, text):
        """Reads up to and including `text`."""
        while text.encode() not in self.unread:
            assert select.select([self.master], [], [], PATIENCE)[0], self.unread
            self.unread += os.read(self.master, 4096)
        self.unread = self.unread.partition(text.encode())[2]

    def status(self):
        return self.process.wait(PATIENCE)


@pytest.fixture
def terminal(environment):
    opened = []

    def start(*arguments):
        opened.append(Terminal(environment, arguments))
        return opened[-1]

    yield start
    for each in opened:
        each.process.kill()
        each.process.wait()
        os.close(each.master)


def test_control_characters_are_escaped(shell, terminal):
    shell(r"printf 'a\033[2Jb' | wane set k -")
    get = terminal("get", "k")
    get.expect("a\\x1b[2Jb\r\n")
    assert get.status() == 0


@pytest.mark.parametrize(("answer", "status", "left"), [("", 1, "k\n"), ("yes", 0, "")])
def test_flush_asks_first(shell, terminal, answer, status, left):
    shell("wane set k v")
    flush = terminal("flush")
    flush.expect("removes 1 key")
    flush.type(f"{answer}\n")
    assert flush.status() == status
    assert shell("wane scan") == left


def test_the_prompt_completes_survives_ctrl_c_and_remembers(server, shell, terminal):
    shell("wane set greeting hello")
    ready = f"{server.address()}> "
    prompt = terminal()
    prompt.expect(ready)
    prompt.type("watch\r")
    prompt.expect("watching")
    prompt.type("\x03")
    prompt.expect(ready)
    prompt.type("ge\tgr\t\r")
    prompt.expect("hello")
    prompt.expect(ready)
    prompt.type("\x04")
    assert prompt.status() == 0

    again = terminal()
    again.expect(ready)
    again.type("\x1b[A")
    again.expect("get greeting")


def test_top_gives_the_terminal_back(terminal):
    top = terminal("top")
    top.expect("SHARD")
    top.type("q")
    top.expect("\x1b[?1049l")
    assert top.status() == 0


def test_the_manuals_examples_run(shell, tmp_path):
    manual = (ROOT / "docs" / "cli.md").read_text()
    for language, block in re.findall(r"```(\w+)\n(.*?)```", manual, re.DOTALL):
        (tmp_path / "block").write_text(block)
        assert shell("sh -e block" if language == "sh" else "wane import block")
    assert shell("wane get greeting") == "hello, world"


def test_the_python_login_example_sees_the_logout(shell):
    example = ROOT / "client-cli" / "examples" / "login.py"
    output = shell(f"PYTHONPATH='{ROOT / 'proto'}' '{sys.executable}' '{example}'")
    assert output.endswith("ada logged out: EVENT_KIND_EXPIRED\n")
