import json
import os
import subprocess
from pathlib import Path

import pytest

POLICIES = f"python:{Path(__file__).with_name('policies.py')}"
MINE = """
import pagewarden

class Mine(pagewarden.Policy):
    def __init__(self, setup, at=0):
        print("built")
        self.pages, self.at = [], at
    def loaded(self, page): self.pages.append(page)
    def victim(self, incoming): return self.pages.pop(self.at)
"""


def test_a_file_is_a_policy_and_takes_options(command):
    Path("mine.py").write_text(MINE)
    policies = "python:mine.py,python:mine.py:at=-1,python:mine.py:Mine:timeout=5"
    done = command("compare", "-", "-k2", "--policy", policies, "--json", "-", input="1 2 3 " * 4)
    assert [row["misses"] for row in json.loads(done.stdout)["results"]] == [12, 9, 12]
    assert "built" in done.stderr
    assert command("check", "python:mine.py").returncode == 0


@pytest.mark.parametrize(
    ("policy", "status", "words"),
    [
        ("python:absent.py", 2, "cannot read absent.py"),
        ("python:", 2, "write python:PATH"),
        ("mine.py", 2, "write `python:mine.py`"),
        ("python:/dev/null", 2, "no subclass"),
        (POLICIES, 2, "name one of Fifo, Lru"),
        ("python:broken.py", 1, 'broken.py", line 2'),
        ("python:mine.py:ta=1", 1, "unexpected keyword argument 'ta'"),
        (f"{POLICIES}:Raises", 1, "return 1 // 0"),
        (f"{POLICIES}:Spins:timeout=0.3", 1, "did not answer within 0.3 s"),
    ],
)
def test_a_bad_policy_is_an_error_with_its_cause(command, policy, status, words):
    Path("mine.py").write_text(MINE)
    Path("broken.py").write_text("import pagewarden\nclass")
    done = command("compare", "-", "-k1", "--policy", policy, input="1 2 3")
    assert (done.returncode, done.stdout) == (status, "")
    assert words in done.stderr


def test_a_program_runs_under_a_file_that_its_trace_never_loads(command, sort):
    policy = ["--policy", f"{POLICIES}:Lru"]
    live = command("run", "-k128", *policy, "--trace-out", "t.pwt", "--json", "r.json", "--", *sort)
    assert live.returncode == 0
    assert sort.is_right()
    again = json.loads(command("compare", "t.pwt", *policy, "--json", "-").stdout)
    [row] = json.loads(Path("r.json").read_text())["results"]
    assert again["results"][0]["misses"] == row["misses"] > row["cold_misses"]
    assert "never loaded on a trace's word" in command("compare", "t.pwt").stderr


def test_an_exception_stops_a_program_with_its_traceback(command, sort):
    done = command("run", "-k128", "--policy", f"{POLICIES}:Raises", "--", *sort)
    assert done.returncode == 125
    assert "\n      return 1 // 0\n" in done.stderr


def test_python_leaves_no_mark_on_a_program(command, privilege):
    words = ["sh", "-c", "grep -E '^Sig(Ign|Blk)' /proc/self/status; env; ls /proc/$$/fd"]
    environment = {"PATH": os.defpath}
    native = subprocess.check_output(words, env=environment, text=True)
    assert command("run", "-k1GiB", "--", *words, env=environment).stdout == native
