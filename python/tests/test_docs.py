import doctest
import re
from pathlib import Path

import pytest

import pagewarden

ROOT = Path(__file__).parents[2]


def run_code_of(page):
    names = {"__name__": "notebook"}
    for block in re.findall(r"(?s)```python\n(.*?)```", (ROOT / page).read_text()):
        exec(block, names)  # noqa: S102
    return names


def test_the_readme_runs(sort, capsys):
    run_code_of("README.md")
    assert len(re.findall(r"(?m)^Fifo  +[\d,]+ ", capsys.readouterr().out)) == 2


def test_the_page_runs_and_its_plot_shows_what_it_says(privilege):
    pytest.importorskip("matplotlib").use("agg")
    names = run_code_of("docs/python.md")
    curves, [row] = names["curves"], names["live"].rows
    assert (curves["optimum"] < curves["Predicted"]).all()
    assert (curves["Predicted"] < curves["lru"]).all()
    assert Path("predicted.png").stat().st_size > 0
    assert row["misses"] > row["cold_misses"]
    assert names["again"].rows[0]["misses"] == row["misses"] or row["live"]["overrides"] > 0
    words, ordered = (Path(name).read_text().split() for name in ["words.txt", "sorted.txt"])
    assert ordered == sorted(words)


def test_every_public_name_is_documented():
    assert doctest.testmod(pagewarden) == (0, 1)
    assert all(getattr(pagewarden, name).__doc__ for name in pagewarden.__all__)
