import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from policies import Fifo

import pagewarden

START = """
import os, sys, threading, time
sys.path.insert(0, {folder!r})
import pagewarden
from policies import *
def soon():
    threading.Timer(0.3, lambda: open("spinning", "w").close()).start()
try:
    {call}
except KeyboardInterrupt:
    print(pagewarden.optimum([1, 2, 1], 1).misses)
"""
SLEEPER = ["sh", "-c", "trap '' INT TERM; echo $$ > pid; : > spinning; exec sleep 1000"]


def wait_for(condition):
    while not condition():
        time.sleep(0.01)


def started(call):
    script = START.format(folder=str(Path(__file__).parent), call=call)
    child = subprocess.Popen(
        [sys.executable, "-c", script],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # noqa: PLW1509
    )
    wait_for(lambda: Path("spinning").exists() or child.poll() is not None)
    return child


def is_gone(pid):
    try:
        return "zombie" in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return True


@pytest.mark.parametrize(
    "call",
    [
        "soon(); pagewarden.compare(range(10**6), 1000, 'random', trials=10**6)",
        "pagewarden.compare([1, 2, 3], [1, 2], Spins)",
        "pagewarden.check(Spins)",
        "soon(); os.mkfifo('pipe'); pagewarden.read_trace('pipe')",
        "soon(); Fifo.victim = lambda *_: time.sleep(1000); pagewarden.compare([1, 2], 1, Fifo)",
    ],
)
def test_ctrl_c_stops_a_replay_and_leaves_the_package_working(call):
    child = started(call)
    child.send_signal(signal.SIGINT)
    assert (*child.communicate(), child.returncode) == (b"3\n", b"", 0)


@pytest.mark.parametrize("send", [os.kill, os.killpg])
def test_ctrl_c_ends_a_program_that_ignores_it(privilege, send):
    child = started(f"pagewarden.run({SLEEPER}, '1GiB')")
    send(child.pid, signal.SIGINT)
    assert (*child.communicate(), child.returncode) == (b"3\n", b"", 0)
    assert is_gone(int(Path("pid").read_text()))


def test_ctrl_c_ends_a_live_policy_that_never_answers(privilege):
    child = started("Spins.timeout = 0; pagewarden.run(workload='scan', k=16, policy=Spins)")
    child.send_signal(signal.SIGINT)
    assert (*child.communicate(), child.returncode) == (b"3\n", b"", 0)


def test_a_program_ends_with_its_caller_even_if_that_has_forked(privilege):
    fork = "threading.Timer(0.5, lambda: os.fork() or (open('forked', 'w'), time.sleep(1000)))"
    child = started(f"{fork}.start(); pagewarden.run({SLEEPER}, '1GiB')")
    wait_for(Path("forked").exists)
    child.kill()
    wait_for(lambda: is_gone(int(Path("pid").read_text())))
    os.killpg(child.pid, signal.SIGKILL)
    assert child.communicate()[0] == b""


@pytest.mark.parametrize("call", ["check(Spins)", "compare([1, 2, 3], [1, 2], Spins)"])
def test_the_interpreter_exits_cleanly_while_a_policy_runs(call):
    thread = f"threading.Thread(target=lambda: pagewarden.{call}, daemon=True)"
    child = started(f"{thread}.start(); time.sleep(0.3)")
    assert (*child.communicate(), child.returncode) == (b"", b"", 0)


def test_other_threads_go_on_during_a_read_and_a_replay():
    os.mkfifo("pipe")
    writer = threading.Timer(0.1, lambda: Path("pipe").write_text("1 2 3 1"))
    writer.start()
    assert pagewarden.compare("pipe", 3, "lru").rows[0]["misses"] == 3
    writer.join()

    class InC(Fifo):
        """No call runs any bytecode, so Python itself never offers a turn."""

        def __init__(self, setup):
            self.hit, self.loaded, self.victim = heard.append, heard.append, abs

    heard, seen = [], set()
    done = threading.Event()

    def look():
        while not done.wait(0.001):
            seen.add(len(heard))

    looker = threading.Thread(target=look)
    looker.start()
    pagewarden.compare(np.zeros(5_000_000, dtype="u1"), 1, InC)
    done.set()
    looker.join()
    assert seen - {0, 5_000_000}
