import html
import json
import os
import pickle
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pagewarden
from pagewarden import compare, optimum, read_trace

BOOK = [7, 0, 1, 2, 0, 3, 0, 4, 2, 3, 0, 3, 2, 1, 2, 0, 1, 7, 0, 1]


def misses(results):
    return [row["misses"] for row in results.rows]


def saved(pages, name="trace.txt"):
    Path(name).write_text("\n".join(map(str, pages)))
    return name


@pytest.mark.parametrize(
    "form",
    [
        list,
        tuple,
        iter,
        saved,
        lambda pages: Path(saved(pages)),
        read_trace,
        lambda pages: pickle.loads(pickle.dumps(read_trace(pages))),
        np.array,
        pd.Series,
        lambda pages: np.array(pages, dtype=">u2"),
        lambda pages: np.array(pages, dtype=float),
        lambda pages: np.array(pages, dtype=object),
        lambda pages: np.repeat(pages, 2)[::2],
        lambda pages: np.array(pages).reshape(-1, 1),
        lambda pages: list(np.array(pages)),
        lambda pages: [2**64 - 1 - page for page in pages],
        lambda pages: [f'a, "b" #{page}' for page in pages],
        lambda pages: ["0" * page + "1" for page in pages],
        lambda pages: np.array([chr(65 + page) for page in pages]),
    ],
)
def test_every_form_of_a_trace_gives_the_textbook_counts(form):
    assert misses(compare(form(BOOK), k=3, policy="lru,fifo")) == [12, 15]
    assert optimum(form(BOOK), 3).misses == 9


def test_a_long_array_reads_back_whole():
    table = np.random.default_rng(1).integers(0, 2**62, (200_000, 2))
    assert (np.asarray(read_trace(table[:, 1])) == table[:, 1]).all()
    assert list(read_trace(table[:, 1].tolist())) == table[:, 1].tolist()
    for layout in [table, np.asfortranarray(table)]:
        with pytest.warns(pagewarden.Caveat, match="other columns"):
            assert (np.asarray(read_trace(layout, column=2)) == table[:, 1]).all()


def test_a_frames_column_is_taken_by_its_name():
    assert list(read_trace(pd.DataFrame({"time": 0.5, "page": BOOK}), column="page")) == BOOK


def test_rows_are_those_of_the_command_line(command):
    path = saved(random.Random(1).choices(range(200), k=5000))
    flags = "-k 16,25% --heavy 25% --heavy-cost 7 --seed 3 --trials 4 --warmup 100 --json -"
    theirs = json.loads(command("compare", path, *flags.split()).stdout)
    ours = compare(path, [16, "25%"], heavy="25%", heavy_cost=7, seed=3, trials=4, warmup=100)
    assert len(ours.rows) == 8
    assert ours.rows == theirs["results"]
    theirs = json.loads(command("size", path, "--miss-time", "1ms", "--json", "-").stdout)
    assert pagewarden.size(path, miss_time=0.001).sizing == theirs["sizing"]


def test_several_traces_keep_their_names():
    def names(traces):
        return [row["source"] for row in compare(traces, 3, "lru").rows]

    assert names([saved(BOOK, "a"), saved(BOOK, "b")]) == ["a", "b"]
    assert names([BOOK, BOOK, np.array(BOOK)]) == ["list 1", "list 2", "array"]
    assert names({"x": BOOK, "y": "a"}) == ["x", "y"]
    with pytest.raises(FileNotFoundError):
        names(["slip", "a"])
    Path("bad.pwt").write_bytes(b"\0\1\2")
    with pytest.raises(pagewarden.Error, match="bad.pwt") as caught:
        names(["a", "bad.pwt"])
    assert misses(caught.value.results)[0] == 12


def test_a_size_in_bytes_goes_by_the_page_size_that_an_array_was_read_with():
    addresses = np.array(BOOK) * 16384 + 5
    for trace, options in [
        (addresses, {"page_size": 16384}),
        (read_trace(addresses, page_size=16384), {}),
    ]:
        row = compare(trace, "48KiB", "lru", **options).rows[0]
        assert (row["k"], row["misses"]) == (3, 12)


def test_any_weights_reach_the_optimum():
    trace = read_trace(list("ABCABCA"), weights={"A": 100, "B": 7, "C": 2})
    assert sorted(trace.labels.values()) == ["A", "B", "C"]
    assert optimum(trace, 2).cost == 100 + 2 * 7 + 2 * 2
    assert optimum([1, 2, 3, 1], 1, heavy=[1], heavy_cost=5).cost == 12


@pytest.mark.parametrize(
    ("call", "kind", "words"),
    [
        (lambda: compare([], 3), ValueError, "no requests"),
        (lambda: compare([1, -2], 3), ValueError, "element 1, -2"),
        (lambda: compare([1, 2.5], 3), ValueError, "element 1, 2.5"),
        (lambda: compare(["A", 2], 3), ValueError, "element 1, 2"),
        (lambda: compare([(1, 2), (3, 4)], 3), ValueError, "element 0"),
        (lambda: compare(np.array([1, -2]), 3), ValueError, "element 1, -2"),
        (lambda: compare(np.array([1, np.nan]), 3), ValueError, "element 1, NaN"),
        (lambda: compare(np.ones((3, 2)), 3), ValueError, "3 rows of 2 columns"),
        (lambda: compare(np.ma.array([1, 2], mask=[0, 1]), 3), ValueError, "masked"),
        (lambda: compare(7, 3), TypeError, "a path, a list or an array"),
        (lambda: compare("absent.pwt", 3), FileNotFoundError, "absent.pwt"),
        (lambda: compare(["a.pwt", "b.pwt"], 3), FileNotFoundError, "a.pwt"),
        (lambda: compare([[0, 5], [1, 6], [2, 5]], 3), ValueError, "element 0"),
        (lambda: compare(BOOK, 3, heavy={7: 100}), ValueError, "weights="),
        (lambda: compare(BOOK, 3, {"mine": "lru"}), TypeError, "as a list"),
        (lambda: compare(BOOK), ValueError, "`k` is needed"),
        (lambda: compare(BOOK, 0), ValueError, "k=0"),
        (lambda: compare(BOOK, []), ValueError, "`k` is empty"),
        (lambda: compare(BOOK, 3, "lur"), ValueError, "lru"),
        (lambda: compare(BOOK, 3, trials=0), ValueError, "trials=0"),
        (lambda: compare(BOOK, 3, seed=-1), ValueError, "seed=-1"),
        (lambda: compare(BOOK, 3, warmpu=1), TypeError, "takes no `warmpu`"),
        (lambda: compare(BOOK, 3, format="csv"), TypeError, "takes no `format`"),
        (lambda: optimum(BOOK, "1..4"), ValueError, "one size"),
        (lambda: read_trace(BOOK, weights={99: 2}), ValueError, "no page 99"),
        (lambda: read_trace(BOOK, weights={7: 0.5}), ValueError, "whole number"),
        (lambda: pagewarden.size(BOOK, slowdown=10), ValueError, "% sign"),
    ],
)
def test_bad_input_is_an_ordinary_exception(call, kind, words):
    with pytest.raises(kind) as caught:
        call()
    assert words in str(caught.value)
    assert "another format" not in str(caught.value)


def test_results_show_themselves_and_keep_text_as_text():
    name = '="><script>alert(1)</script>'
    results = pickle.loads(pickle.dumps(compare({name: BOOK}, [2, 3], "lru")))
    assert "optimum" in repr(results)
    frame = results.to_pandas()
    assert list(frame["source"]) == [name, name]
    assert list(frame["misses"]) == misses(results) == [17, 12]
    shown = results._repr_html_()
    assert shown.count("<") == 4
    assert "<svg" in html.unescape(shown)
    assert "<script>alert" not in html.unescape(shown)
    results.save("results.json")
    assert json.loads(Path("results.json").read_text()) == results.data
    with pytest.raises(ValueError, match=".html"):
        results.save("results.pdf")
    assert os.listdir() == ["results.json"]
