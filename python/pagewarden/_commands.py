"""The commands. They only put their arguments into the forms that the native part takes."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, SupportsIndex, TypeAlias, Unpack

from . import _native
from ._options import OfCompare, OfOptimum, OfRecord, OfRun, OfSize, Reading, Time, split_off
from ._policy import PolicyLike, describe
from ._process import elsewhere
from ._results import Optimum, Recording, Results, settle
from ._traces import PathLike, TraceLike, TracesLike, read_trace, source, sources

Size: TypeAlias = SupportsIndex | str
Sizes: TypeAlias = Size | Iterable[Size]
Policies: TypeAlias = "PolicyLike | Iterable[PolicyLike]"
Program: TypeAlias = Sequence[PathLike]


def compare(
    trace: TracesLike,
    k: Sizes | None = None,
    policy: Policies | None = None,
    *,
    seed: int | None = None,
    trials: int | None = None,
    **options: Unpack[OfCompare],
) -> Results:
    """Replays traces under several policies and sizes, beside the exact optimum.

    Args:
        trace: A path, a list of pages, an array or a `Trace`. For several, give a list of those, or
            a dict from their names.
        k: One size or several: pages (256), bytes ("64MiB"), a share of the distinct pages ("10%")
            or a range ("64..4096"). Without it, a capture of `run` is replayed as it ran.
        policy: One or several names and subclasses of `Policy`; by default lru, fifo, marking and
            randcache.
        seed: The seed of a randomized policy's first trial; 1 by default.
        trials: The runs of each randomized policy; 10 by default.
        **options: `heavy`, `heavy_cost`, `warmup`, `prefetch`, `time_budget`, `exceeds` and
            `threads`, as on the command line, and those of `read_trace`. `optimum=False` skips the
            optimum, and `map=False` the page's charts over time.

    Raises:
        ValueError: A setting or the trace is wrong.
        Error: A policy broke its contract. An exception of its own is raised as it is.
    """
    keywords = _keywords(options, k=_sizes(k), policy=describe(policy), seed=seed, trials=trials)
    traces = sources(trace, split_off(keywords, Reading))
    return settle(Results(_native.compare(traces, keywords)))


def optimum(trace: TraceLike, k: Size, **options: Unpack[OfOptimum]) -> Optimum:
    """Finds the fewest misses and the least cost that any policy could have on a trace.

    Args:
        trace: A path, a list of pages, an array or a `Trace`.
        k: One size. `compare` gives the optimum at many.
        **options: `heavy`, `heavy_cost`, `warmup`, `time_budget`, and those of `read_trace`.
    """
    results = compare(trace, k, "fifo", map=False, **options)
    if len(results.rows) != 1:
        raise ValueError("optimum() takes one trace and one size; compare() takes several")
    row = results.rows[0]
    found = row["optimum"]
    bounds = tuple(found["cost_bounds"]) if "cost_bounds" in found else None
    return Optimum(row["k"], found["misses"], found["cost"], bounds, row["estimate"], results.notes)


def run(
    subject: Program | TraceLike | None = None,
    k: Size | None = None,
    policy: Policies | None = None,
    *,
    workload: str | None = None,
    seed: int | None = None,
    trials: int | None = None,
    **options: Unpack[OfRun],
) -> Results:
    """Holds a program, a trace or a workload to k resident pages, with real faults.

    The run has a process of its own, which gets a copy of a policy's class. So what the policy
    changes there is not seen here.

    Args:
        subject: A program and its arguments, as a list of strings; or a trace.
        k: The most resident pages (256), or bytes ("64MiB").
        policy: A name, or a subclass of `Policy`. A program takes one, by default lru.
        workload: In place of `subject`, a built-in workload such as "sort" or "matmul:block=32".
        seed: The seed of a randomized policy's first trial; 1 by default.
        trials: The runs of each randomized policy; 1 by default.
        **options: `window`, `scope`, `store`, `heavy_store`, `trace_out` and `blame=True`, as on the
            command line; `stdin`, `stdout`, `stderr` and `env`, as for `subprocess.run`; and those
            of `compare` but `threads`.

    Raises:
        ValueError: A setting is wrong.
        OSError: The program cannot be started.
        Error: The pager failed or lacks a privilege, or a policy broke its contract. An exception
            of the policy's own is raised as it is.
    """
    keywords = _keywords(options, k=k, policy=describe(policy), seed=seed, trials=trials)
    _add_subject(keywords, subject, "trace_out")
    return settle(elsewhere("run", {**keywords, "workload": workload}))


def record(
    subject: Program | TraceLike | None = None,
    output: PathLike | None = None,
    *,
    workload: str | None = None,
    pid: int | None = None,
    **options: Unpack[OfRecord],
) -> Recording:
    """Captures the trace of a program or a workload, and evicts nothing.

    Args:
        subject: A program and its arguments, as a list of strings; or a trace.
        output: The `.pwt` file to write. Those of further processes go beside it.
        workload: In place of `subject`, a built-in workload.
        pid: In place of `subject`, a process that is running already. It needs `duration`.
        **options: `sample`, `window`, `scope`, `after`, `heavy`, `heavy_cost` and `seed`, as on the
            command line, whose `--for` is `duration`; and `stdin`, `stdout`, `stderr` and `env`.
    """
    keywords = _keywords(options, output=output, workload=workload, pid=pid)
    _add_subject(keywords, subject, "output")
    return Recording(settle(elsewhere("record", keywords)))


def size(
    subject: Program | TraceLike | None = None,
    k: Sizes | None = None,
    policy: Policies | None = None,
    *,
    pid: int | None = None,
    slowdown: float | str = "10%",
    miss_time: Time = "10us",
    seed: int | None = None,
    trials: int | None = None,
    **options: Unpack[OfSize],
) -> Results:
    """Says how much memory a program or a trace needs. The answer is in `Results.sizing`.

    Args:
        subject: A program and its arguments, as a list of strings; or a trace.
        k: The sizes of the curve; by default each tenth of the footprint.
        policy: As for `compare`. The recommendation is for the first, by default linux-lru.
        pid: In place of `subject`, a process that is running already. It needs `duration`.
        slowdown: The slowdown to allow, as a percentage or a share of 1.
        miss_time: What a miss costs where the program will run, in seconds or with a unit.
        seed: The seed of the sample, and of a randomized policy's first trial.
        trials: The runs of each randomized policy; 10 by default.
        **options: For a program, `trace_out`, `blame=True` and those of `record` but the weights.
            For a trace, those of `read_trace`.
    """
    keywords = _keywords(options, k=_sizes(k), policy=describe(policy), seed=seed, trials=trials)
    keywords.update(pid=pid, slowdown=slowdown, miss_time=miss_time)
    _add_subject(keywords, subject, "trace_out")
    if "trace" not in keywords:
        return settle(elsewhere("size", keywords))
    keywords["trace"] = source(*keywords["trace"])
    return settle(Results(_native.size(keywords)))


def check(policy: Policies) -> str:
    """Runs policies through the suite that the built-in ones pass, and says that they passed.

    A policy must name resident victims from k = 1, repeat its choices for the same seed, and keep
    them when the hits that it did not ask for are hidden.

    Raises:
        Error: One did not. The message has the shortest trace that shows it.
    """
    if policy is None:
        raise TypeError("check() needs a policy")
    return "\n".join(_native.check({"policy": describe(policy)}))


def _keywords(options: Mapping[str, Any], **main: Any) -> dict[str, Any]:
    keywords = {name: it for name, it in {**options, **main}.items() if it is not None}
    heavy = keywords.get("heavy", "")
    if not isinstance(heavy, str):
        pages = list(map(str, heavy if isinstance(heavy, Iterable) else [heavy]))
        if isinstance(heavy, Mapping) or any("," in page for page in pages):
            raise ValueError(
                "`heavy` takes pages without commas, which all cost `heavy_cost`\n"
                "  read_trace(..., weights={page: cost}) takes any"
            )
        keywords["heavy"] = ",".join(pages) or "0%"
    return keywords


def _sizes(k: Sizes | None) -> list[str] | None:
    if k is None:
        return None
    if isinstance(k, str):
        return k.split(",")
    sizes = [str(it) for it in k] if isinstance(k, Iterable) else [str(k)]
    if not sizes:
        raise ValueError("`k` is empty; give a size")
    return sizes


def _add_subject(keywords: dict[str, Any], subject: Any, output: str) -> None:
    """Adds a `program` or a `trace`, and refuses an `output` that would replace its file."""
    path = ""
    if isinstance(subject, list | tuple) and subject and isinstance(subject[0], str | os.PathLike):
        keywords["program"] = command = [os.fspath(word) for word in subject]
        path = command[0] if "/" in command[0] else ""
    elif isinstance(subject, str | os.PathLike):
        path = os.fspath(subject)
        if not os.path.exists(path):
            remedy = "a program is a list of words, as in ['sort', 'big.txt']"
            raise FileNotFoundError(f"there is no trace {path!r}; {remedy}")
        keywords["trace"] = path, split_off(keywords, Reading)
    elif subject is not None:
        keywords["trace"] = read_trace(subject, **split_off(keywords, Reading)), {}
    target = keywords.get(output, "")
    if target == "-":
        raise ValueError(f"`{output}` needs a file")
    if os.path.exists(path) and os.path.exists(target) and os.path.samefile(path, target):
        raise ValueError(f"`{output}` would overwrite {path}, which is an input")
