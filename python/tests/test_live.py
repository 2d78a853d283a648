import ctypes
import importlib
import linecache
import os
import random
import signal
import subprocess
import sys
import threading
import traceback
import warnings
from pathlib import Path

import pytest
from conftest import COMMAND
from policies import Fifo, Lru, Marking, Raises, Spins

import pagewarden
from pagewarden import compare, record, run, size

pytestmark = pytest.mark.usefixtures("privilege")


def assert_replays(row, path, policy):
    """The counts are equal, but for what the pager did to keep an instruction moving."""
    replayed = compare(path, policy=policy).rows[0]
    assert abs(replayed["misses"] - row["misses"]) <= row["live"]["overrides"]


@pytest.mark.parametrize("policy", [Fifo, Lru, Marking])
def test_a_program_has_the_count_of_its_replay(sort, policy):
    live = run(sort, k="512KiB", policy=policy, seed=5, trace_out="sort.pwt")
    [row] = live.rows
    assert sort.is_right()
    assert (live.exit_status, live.paths) == (0, [Path("sort.pwt")])
    assert row["misses"] > row["cold_misses"] > row["k"] >= row["live"]["peak_resident"]
    assert_replays(row, "sort.pwt", policy)


def test_a_policy_that_asks_for_its_hits_is_exact():
    rows = run(workload="sort:n=30000", k=24, policy=[Fifo, Marking, Lru]).rows
    assert [row["live"]["exact"] for row in rows] == [True, True, False]


def test_processes_share_one_instance(sort):
    script = "sort -rn -o other.txt words.txt; sort -n -o sorted.txt other.txt"
    live = run(["sh", "-c", script], "1MiB", Lru, scope="tree", trace_out="tree.pwt")
    assert sort.is_right()
    assert_replays(live.rows[0], "tree.pwt", Lru)


def test_a_trace_has_the_same_counts_on_real_faults():
    trace = random.Random(1).choices(range(500, 560), k=2000)
    offset = {"at": 3}

    class Local(Fifo):
        def victim(self, incoming):
            assert 500 <= incoming < 560
            self.queue.rotate(offset["at"] * self.weight(incoming))
            return self.queue.popleft()

    options = {"k": 20, "policy": [Local, Lru, Marking], "trials": 1, "heavy": "25%"}
    live, replayed = run(trace, **options).rows, compare(trace, **options).rows
    assert [row["cost"] for row in live] == [row["cost"] for row in replayed]
    assert run(workload="loop:pages=12,passes=3", k=10, policy=Fifo).rows[0]["misses"] == 36


@pytest.mark.filterwarnings("ignore:.*may matter")
def test_a_recording_is_compared_and_sized(sort):
    recording = record(sort, "sort.pwt")
    ours, theirs = compare(recording, "50%", [Lru, "lru"]).rows
    assert ours["misses"] == theirs["misses"] > ours["cold_misses"]
    assert size(recording).sizing["recommended_bytes"] > 0
    assert size(sort, policy=Lru).rows[0]["policy"] == "Lru"
    assert sort.is_right()


def test_a_live_run_gets_the_users_modules_as_they_are_now(monkeypatch):
    Path("knobs.py").write_text("AT = 0\n")
    Path("tuned.py").write_text(
        "import knobs, policies\n"
        "class Oops(Exception):\n"
        "    def __str__(self): return str(knobs.AT)\n"
        "class Tuned(policies.Fifo):\n"
        "    def __init__(self, setup): self.queue = []\n"
        "    def victim(self, incoming):\n"
        "        if incoming == 9: raise Oops\n"
        "        return self.queue.pop(knobs.AT)\n"
    )
    monkeypatch.syspath_prepend(os.getcwd())
    knobs, tuned = map(importlib.import_module, ["knobs", "tuned"])
    knobs.AT = -1
    assert run([1, 2, 3] * 4, 2, tuned.Tuned).rows[0]["misses"] == 9
    with pytest.raises(tuned.Oops) as caught:
        run([1, 2, 9], 2, tuned.Tuned)
    knobs.AT = 5
    assert str(caught.value) == "5"
    knobs.lock, knobs.AT = threading.Lock(), -1
    with pytest.warns(pagewarden.Caveat, match="imports your modules afresh"):
        assert run([1, 2, 3] * 4, 2, tuned.Tuned).rows[0]["misses"] == 12


@pytest.mark.parametrize("scope", ["process", "tree"])
def test_a_policys_own_file_is_written_whole(sort, scope):
    class Logs(Fifo):
        def __init__(self, setup):
            super().__init__(setup)
            self.log = open("log.txt", "a")  # noqa: SIM115

        def loaded(self, page):
            print(page, file=self.log)
            super().loaded(page)

        def freed(self, page):
            self.queue.remove(page)

    [row] = run(sort, "1MiB", Logs, scope=scope).rows
    assert 0 <= row["misses"] - len(Path("log.txt").read_text().split()) <= row["live"]["overrides"]


def test_swap_gives_a_run_a_policy_from_a_file():
    policy = f"python:{Path(__file__).with_name('policies.py')}:Fifo"
    script = f"""{COMMAND} swap $PPID --policy {policy}"""
    swapped = run(["sh", "-c", script], "1GiB", scope="tree", stdout=subprocess.DEVNULL)
    assert swapped.rows[0]["policy"] == f"lru then {policy}"


def test_a_caller_without_standard_streams_can_run_a_program():
    script = """if True:
        import os, pagewarden, subprocess
        os.closerange(0, 3)
        streams = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        os._exit(len(pagewarden.run(["echo", "four"], "1GiB", **streams).stdout))"""
    assert subprocess.call([sys.executable, "-c", script]) == 5


def test_the_optimum_of_a_sample_says_that_it_is_an_estimate(sort):
    with warnings.catch_warnings(action="ignore"):
        whole, sample = (record(sort, f"{n}.pwt", sample=n) for n in [1, 4])
        assert [pagewarden.optimum(it, 256).estimate for it in [whole, sample]] == [False, True]


def test_an_exception_ends_the_program_and_comes_back(sort):
    with pytest.raises(ZeroDivisionError) as caught:
        run(sort, "512KiB", Raises)
    assert "return 1 // 0" in "".join(traceback.format_exception(caught.value))
    assert not Path("sorted.txt").exists() or not Path("sorted.txt").read_text()


def test_a_traceback_has_the_lines_of_a_notebooks_cell(sort):
    cell = "class Cell(Fifo):\n    def victim(self, incoming):\n        return {}[incoming]\n"
    linecache.cache["<cell>"] = (len(cell), None, cell.splitlines(keepends=True), "<cell>")
    names = {"__name__": "__main__", "Fifo": Fifo}
    exec(compile(cell, "<cell>", "exec"), names)  # noqa: S102
    with pytest.raises(KeyError) as caught:
        run(sort, "512KiB", names["Cell"])
    assert '"<cell>", line 3, in victim\n      return {}[incoming]' in caught.value.__notes__[-1]


def test_an_exception_that_cannot_be_copied_keeps_its_traceback(sort):
    class Odd(Exception):
        def __init__(self, one, two):
            super().__init__(f"{one} and {two}")

    class RaisesOdd(Fifo):
        def victim(self, incoming):
            raise Odd(1, 2)

    with pytest.raises(pagewarden.Error, match=r"(?s)raise Odd\(1, 2\).*1 and 2"):
        run(sort, "512KiB", RaisesOdd)


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"victim": lambda self, incoming: incoming}, "is not resident"),
        ({"victim": Spins.victim, "timeout": 0.5}, "did not answer within 0.5 s"),
        ({"victim": lambda self, incoming: ctypes.string_at(0)}, "crashed with SIGSEGV"),
        ({"victim": lambda self, incoming: os._exit(3)}, "ended with no results: status 3"),
    ],
)
def test_a_policy_that_goes_wrong_ends_the_run_with_its_cause(sort, members, words):
    with pytest.raises(pagewarden.Error, match=words):
        run(sort, "512KiB", type("Wrong", (Fifo,), members))


def test_the_caller_keeps_its_children_and_its_signals(sort):
    def state():
        lines = Path("/proc/self/status").read_text().splitlines()
        masks = [line for line in lines if line.startswith(("SigIgn", "SigCgt", "SigBlk"))]
        return masks, [signal.getsignal(it) for it in signal.valid_signals()]

    compare([1], 1)  # The C library takes a signal for itself at the first thread.
    ended = subprocess.Popen(["sh", "-c", "exit 7"])
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as living:
        before, files = state(), os.listdir("/proc/self/fd")
        run(sort, "1MiB", Fifo)
        assert (state(), os.listdir("/proc/self/fd")) == (before, files)
        assert living.poll() is None
    assert (ended.wait(), living.returncode) == (7, 0)


def test_a_program_inherits_what_it_would_from_subprocess():
    script = "grep -E '^Sig(Ign|Blk)' /proc/self/status; env | sort; ls /proc/$$/fd; exit 255"
    launch = {"env": {"PATH": os.defpath, "A": "b"}, "stdout": subprocess.PIPE}

    class Prints(Fifo):
        def loaded(self, page):
            print(page, flush=True)
            super().loaded(page)

    with pytest.warns(pagewarden.Caveat, match="exited with status 255"):
        paged = run(["sh", "-c", script], "1GiB", Prints, stderr=subprocess.DEVNULL, **launch)
    native = subprocess.run(["sh", "-c", script], check=False, **launch)
    assert (paged.stdout, paged.exit_status) == (native.stdout, 255)


def test_bad_requests_are_ordinary_exceptions(sort):
    lock = threading.Lock()
    locked = type("Locked", (Fifo,), {"lock": lock})
    Path("trace.txt").write_text("1 2 3")
    for call, kind, words in [
        (lambda: run(["no-such-program"], 64), FileNotFoundError, "program not found"),
        (lambda: run(["./words.txt"], 64), PermissionError, "cannot run"),
        (lambda: run("sort words.txt", 64), FileNotFoundError, "a list of words"),
        (lambda: run(sort), TypeError, "needs `k`"),
        (lambda: run(sort, 4), ValueError, "too small"),
        (lambda: run(sort, 64, ["lru", Fifo]), ValueError, "under one policy"),
        (lambda: run(sort, 64, workload="sort"), TypeError, "exactly one"),
        (lambda: run(sort, 64, locked), TypeError, "cannot be copied"),
        (lambda: run("trace.txt", 2, trace_out="./trace.txt"), ValueError, "would overwrite"),
    ]:
        with pytest.raises(kind, match=words):
            call()
