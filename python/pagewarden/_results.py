"""What the commands give, and what they raise."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from . import _native

if TYPE_CHECKING:
    from pathlib import Path

    import pandas

# The results as JSON, a program's exit status, and the traces that were saved.
Reply: TypeAlias = "tuple[str, int | None, list[Path]]"


class Error(RuntimeError):
    """The pager failed, a policy broke its contract, or one of several traces could not be used.

    Attributes:
        results: The rows that there were by then, if any.
    """

    results: Results | None = None


class Caveat(UserWarning):
    """Something that you must know to trust a result."""


def warn(text: str) -> None:
    """Warns in the name of the line that called the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(text, Caveat, stacklevel=level)


class Results:
    """What `compare`, `size` or `run` found. It prints as a table, and a notebook shows its page.

    Attributes:
        data: All of it, as in the command line's JSON.
        exit_status: A program's exit status, or 128 plus the signal that killed it.
        paths: The traces that were saved.
        stdout, stderr: A program's output, if that stream was `subprocess.PIPE`.
    """

    def __init__(self, reply: Reply, output: Sequence[bytes | None] = (None, None)) -> None:
        import json

        self._json, self.exit_status, self.paths = reply
        self.data: dict[str, Any] = json.loads(self._json)
        self.stdout, self.stderr = output

    @property
    def rows(self) -> list[dict[str, Any]]:
        """A dict for each source, size and policy."""
        rows: list[dict[str, Any]] = self.data["results"]
        return rows

    @property
    def sizing(self) -> dict[str, Any] | None:
        """The recommendation of `size`."""
        return self.data.get("sizing")

    @property
    def warnings(self) -> list[str]:
        """What you must know to trust the rows. Each was also issued as a `Caveat`."""
        return list(self.data["warnings"])

    @property
    def notes(self) -> list[str]:
        """Remarks that need no action, such as what was not paged."""
        return list(self.data["notes"])

    def to_pandas(self) -> pandas.DataFrame:
        """The rows as a frame, with the columns of the command line's CSV."""
        import pandas

        table = io.StringIO(_native.render(self._json, "csv"))
        frame = pandas.read_csv(table, keep_default_na=False, na_values=[""])
        # The CSV guards text against spreadsheets, and pandas would take some for numbers.
        for column in ["source", "policy"]:
            frame[column] = [row[column] for row in self.rows]
        return frame

    def table(self, *, details: bool = False) -> str:
        """The finding and its table; with `details`, every table and proviso."""
        return _native.render(self._json, "details" if details else "txt")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a `.json`, `.csv`, `.html`, `.hlog` or `.txt` file."""
        _native.save(self._json, os.path.splitext(path)[1][1:].lower(), path)

    def __repr__(self) -> str:
        return self.table().rstrip()

    def _repr_html_(self) -> str:
        import html

        # A frame keeps the page's styles out of the notebook.
        page = html.escape(_native.render(self._json, "html"))
        style = "width: 100%; height: 46em; border: 0; resize: vertical"
        return f'<div><iframe title="pagewarden" style="{style}" srcdoc="{page}"></iframe></div>'


class Recording:
    """What `record` left. `compare` takes it in place of its paths.

    Attributes:
        paths: The trace, and then those of any further processes.
        exit_status, stdout, stderr, warnings, notes: As in `Results`.
    """

    def __init__(self, results: Results) -> None:
        self.paths, self.exit_status = results.paths, results.exit_status
        self.stdout, self.stderr = results.stdout, results.stderr
        self.warnings, self.notes = results.warnings, results.notes

    def __fspath__(self) -> str:
        if len(self.paths) != 1:
            raise ValueError(
                f"the recording has {len(self.paths)} traces; choose one of its `paths`, "
                'or record with scope="tree"'
            )
        return os.fspath(self.paths[0])

    def __repr__(self) -> str:
        return f"<Recording {', '.join(map(os.fspath, self.paths))}>"


class Optimum(NamedTuple):
    """The best that any schedule of evictions can do on a trace.

    Attributes:
        k: The size, in pages.
        misses: The fewest misses.
        cost: The least cost, or `None` if `time_budget` ran out.
        cost_bounds: Then, the range that holds it.
        estimate: Whether the trace is a sample, so that the figures are estimates.
        notes: What the trace leaves out. A capture, for one, lacks some hits.
    """

    k: int
    misses: int | None
    cost: int | None
    cost_bounds: tuple[int, int] | None
    estimate: bool
    notes: list[str]


def settle(results: Results) -> Results:
    """Raises a failure, and issues the warnings."""
    if failure := results.data["failure"]:
        causes = results.warnings if results.data.get("left_out") else []
        error = Error("\n".join([failure, *causes]))
        error.results = results
        raise error
    for warning in results.warnings:
        warn(warning)
    # The statuses of signals have a warning already.
    if results.exit_status and results.exit_status not in range(129, 193):
        warn(f"the program exited with status {results.exit_status}")
    return results
