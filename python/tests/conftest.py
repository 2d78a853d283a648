import faulthandler
import os
import subprocess
import sys
from pathlib import Path

import pytest

COMMAND = str(Path(sys.executable).with_name("pagewarden"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and os.environ.get("CI") == "true":
        report.outcome = "failed"
    return report


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Each test has a folder of its own, and a hang fails the run."""
    monkeypatch.chdir(tmp_path)
    faulthandler.dump_traceback_later(120, exit=True, file=sys.__stderr__)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture(scope="session")
def command():
    def run(*words, **more):
        return subprocess.run(
            [COMMAND, *words], capture_output=True, text=True, check=False, **more
        )

    return run


@pytest.fixture(scope="session")
def privilege(command):
    done = command("run", "-k", "1GiB", "--", "true")
    if done.returncode:
        pytest.skip(f"programs cannot be paged here: {done.stderr}")


@pytest.fixture
def sort(privilege):
    """A command that needs a few MiB, and a check of what it wrote."""
    lines = [f"{number * 7919 % 100_003}\n" for number in range(40_000)]
    Path("words.txt").write_text("".join(lines))

    class Sort(list):
        def is_right(self):
            return Path("sorted.txt").read_text() == "".join(sorted(lines, key=int))

    return Sort(["sort", "-n", "--parallel=1", "-o", "sorted.txt", "words.txt"])
