"""Paths, lists and arrays as traces."""

from __future__ import annotations

import array
import io
import itertools
import os
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, Unpack

from . import _native
from ._options import Reading
from ._results import Recording, warn

# Small enough to stay in the processor's cache on its way to the reader.
_CHUNK = 1 << 16


class _ArrayLike(Protocol):
    def __array__(self) -> Any: ...


PathLike: TypeAlias = str | os.PathLike[str]
TraceLike: TypeAlias = "PathLike | Trace | Iterable[int] | Iterable[str] | _ArrayLike"
TracesLike: TypeAlias = "TraceLike | Iterable[TraceLike] | Mapping[str, TraceLike]"
# A trace in memory with its name, or a path with the keywords to read it by.
Source: TypeAlias = tuple[str, _native.Trace | dict[str, object]]


class Trace:
    """A sequence of requests in memory, from `read_trace`. `numpy.asarray` gives its pages.

    Attributes:
        name: The source that its rows will show.
    """

    def __init__(self, name: str, native: _native.Trace) -> None:
        self.name = name
        self._native = native

    @property
    def pages(self) -> array.array[int]:
        """A copy of the page number of each request, as a policy will see them."""
        return array.array("Q", self._native.numbers())

    @property
    def distinct_pages(self) -> int:
        """How many different pages it requests."""
        return self._native.distinct_pages()

    @property
    def labels(self) -> dict[int, str]:
        """What the source calls each page number, such as `7`, `A` or `0x401`."""
        return dict(self._native.labels())

    def __len__(self) -> int:
        return len(self._native)

    def __iter__(self) -> Iterator[int]:
        return iter(self.pages)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        import numpy

        return numpy.asarray(self.pages, dtype=dtype)

    def __repr__(self) -> str:
        return f"<Trace {self.name!r}: {len(self)} requests for {self.distinct_pages} pages>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (self.name, self._native.pack(), self._native.page_size())


def _unpack(name: str, packed: bytes, page_size: int | None) -> Trace:
    native, _ = _native.read_chunks(name, "pwt", iter([packed]), {"page_size": page_size})
    return Trace(name, native)


def read_trace(
    trace: TraceLike,
    *,
    name: str | None = None,
    weights: Mapping[Any, int] | None = None,
    **reading: Unpack[Reading],
) -> Trace:
    """Reads a trace once, for its pages or to use it several times.

    Args:
        trace: A file of any known format, a list of page numbers or of names, or an array.
        name: The source that its rows will show.
        weights: The cost of a miss on each of these pages, as the source calls them.
        **reading: `format`, `column`, `cost_column`, `unit_column`, `length_column`,
            `count_column`, `sector_size`, `names` and `page_size`, as on the command line. An
            array or a frame takes `column` and `page_size`.

    Raises:
        ValueError: It cannot be read. The message has the place and the remedy.
        OSError: The file is not there.
    """
    warnings: list[str] = []
    if isinstance(trace, Trace):
        if reading:
            given = ", ".join(reading)
            raise TypeError(f"the trace has been read already, so it takes no `{given}`")
        name, native = name or trace.name, trace._native
    elif isinstance(trace, str | os.PathLike):
        name = name or _printable(os.fspath(trace))
        native, warnings = _native.read_file(_existing(trace), reading)
    else:
        name = name or ("array" if hasattr(trace, "__array__") else "list")
        values: Any = trace
        if reading.get("column", ()) in list(getattr(values, "columns", [])):
            values = values[reading.pop("column")]
        native, warnings = _native.read_chunks(name, *_as_file(values), reading)
    for warning in warnings:
        warn(f"{name}: {warning}")
    if weights is not None:
        native = native.weighed([(str(page), str(cost)) for page, cost in weights.items()])
    return Trace(name, native)


def _printable(path: str) -> str:
    return os.fsencode(path).decode(errors="replace")


def _existing(path: PathLike) -> str:
    if path != "-":
        os.stat(path)
    return os.fspath(path)


def _as_file(trace: Any) -> tuple[str, Iterator[bytes]]:
    """The format and the bytes of a file that holds these requests."""
    if hasattr(trace, "__array__"):
        import numpy

        if numpy.ma.is_masked(trace):
            raise ValueError("the array has masked elements; pass its `compressed()`")
        values = numpy.asarray(trace)
        if values.dtype.kind not in "OSTU":
            flat = (
                values.reshape(-1) if values.ndim == 1 or values.flags.c_contiguous else values.flat
            )
            chunks = (flat[at : at + _CHUNK].tobytes() for at in range(0, values.size, _CHUNK))
            return "npy", itertools.chain([_npy_header(values.dtype.str, values.shape)], chunks)
        trace = values.tolist()
    if isinstance(trace, bytes | bytearray | Mapping | set) or not isinstance(trace, Iterable):
        raise TypeError(f"a trace is a path, a list or an array, not {type(trace).__name__}")
    pages = trace if isinstance(trace, Sequence) else list(trace)
    if pages and isinstance(pages[0], str):
        return "csv", _names(pages)
    return "npy", itertools.chain([_npy_header("<u8", (len(pages),))], _numbers(pages))


def _npy_header(dtype: str, shape: tuple[int, ...]) -> bytes:
    text = repr({"descr": dtype, "fortran_order": False, "shape": shape}).encode()
    return b"\x93NUMPY\x01\x00" + struct.pack("<H", len(text)) + text


def _batches(pages: Iterable[Any]) -> Iterator[tuple[int, list[Any]]]:
    rest = iter(pages)
    return zip(itertools.count(0, _CHUNK), iter(lambda: list(itertools.islice(rest, _CHUNK)), []))


def _numbers(pages: Iterable[Any]) -> Iterator[bytes]:
    for start, batch in _batches(pages):
        try:
            numbers = array.array("Q", batch)
        except (TypeError, OverflowError):
            numbers = array.array("Q")
            for page in batch:
                try:
                    numbers.append(page)
                except (TypeError, OverflowError):
                    raise _stray(start + len(numbers), page) from None
        yield numbers.tobytes()


def _names(pages: Iterable[Any]) -> Iterator[bytes]:
    import csv

    yield b"page\r\n"
    for start, batch in _batches(pages):
        for at, page in enumerate(batch, start):
            # A reader of tables would take such names for others, or for none.
            if not isinstance(page, str) or not page or page != page.strip():
                raise _stray(at, page)
        text = io.StringIO()
        csv.writer(text, quoting=csv.QUOTE_ALL).writerows(zip(batch))
        yield text.getvalue().encode()


def _stray(at: int, page: object) -> ValueError:
    return ValueError(
        f"element {at}, {page!r:.60}, is not a page\n"
        "  give whole numbers from 0 to 2**64 - 1, or else names without spaces around them"
    )


def source(trace: TraceLike, reading: Mapping[str, Any]) -> Source:
    """A trace as the native part takes it. A file is read only when its turn comes."""
    if isinstance(trace, str | os.PathLike):
        return _existing(trace), dict(reading)
    read = read_trace(trace, **reading)
    return read.name, read._native


def sources(traces: Any, reading: Mapping[str, Any]) -> list[Source]:
    """One trace or several, as the native part takes them."""
    if isinstance(traces, Recording):
        traces = traces.paths
    elif isinstance(traces, Iterator):
        traces = list(traces)
    if isinstance(traces, Mapping) and traces:
        named = [read_trace(it, name=str(name), **reading) for name, it in traces.items()]
        return [source(it, {}) for it in named]
    if not (isinstance(traces, list | tuple) and _holds_traces(traces)):
        return [source(traces, reading)]
    found = [source(it, reading) for it in traces]
    names = [name for name, _ in found]
    return [
        (name if isinstance(it, dict) or names.count(name) == 1 else f"{name} {at}", it)
        for at, (name, it) in enumerate(found, 1)
    ]


def _holds_traces(items: Sequence[Any]) -> bool:
    """Whether a list has traces in it, and not pages."""
    first = items[0] if items else None
    if isinstance(first, str):
        names = [str(it) for it in items[:16]]
        # Mistyped paths must not pass for pages, and a trace would repeat some.
        like_paths = all("." in it or "/" in it for it in names) and len(set(items)) == len(items)
        return like_paths or any(map(os.path.isfile, names))
    if isinstance(first, list):
        # Nor may the rows of a table pass for many short traces.
        is_even = all(isinstance(it, list) and len(it) == len(first) for it in items)
        return not (is_even and len(items) > len(first))
    return isinstance(first, os.PathLike | Trace | range) or getattr(first, "ndim", 0) > 0
