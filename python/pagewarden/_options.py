"""The less common keywords. Each has the name and the values of a flag of the command line."""

import os
from collections.abc import Iterable, Mapping
from typing import IO, Any, Literal, TypeAlias, TypedDict

# Seconds, or text with a unit such as "10us".
Time: TypeAlias = float | str
# What `subprocess.Popen` takes.
Stream: TypeAlias = int | IO[Any] | None


class Reading(TypedDict, total=False):
    format: str
    column: str | int
    cost_column: str | int
    unit_column: str | int
    length_column: str | int
    count_column: str | int
    sector_size: int
    names: bool
    page_size: int


class Scoring(TypedDict, total=False):
    warmup: int
    optimum: bool
    time_budget: Time
    exceeds: int
    map: bool


class Weights(TypedDict, total=False):
    heavy: str | int | Iterable[int] | Iterable[str]
    heavy_cost: int | Literal["measured"]


class Launching(TypedDict, total=False):
    stdin: Stream
    stdout: Stream
    stderr: Stream
    env: Mapping[str, str] | None


class Paging(Launching, total=False):
    window: int | Literal["auto", "off"]
    scope: Literal["process", "tree"]
    use_move: bool


class Watching(Paging, total=False):
    sample: int | Literal["auto"]
    after: Time
    duration: Time


class OfCompare(Reading, Scoring, Weights, total=False):
    prefetch: str
    threads: int


class OfOptimum(Reading, Weights, total=False):
    warmup: int
    time_budget: Time


class OfRun(Reading, Scoring, Weights, Paging, total=False):
    prefetch: str
    store: str
    heavy_store: str
    trace_out: str | os.PathLike[str]
    blame: bool


class OfRecord(Reading, Weights, Watching, total=False):
    seed: int


class OfSize(Reading, Scoring, Watching, total=False):
    trace_out: str | os.PathLike[str]
    blame: bool


def split_off(keywords: dict[str, Any], group: Any) -> dict[str, Any]:
    """Removes a group's keywords, and gives them."""
    return {name: keywords.pop(name) for name in group.__annotations__ if name in keywords}
