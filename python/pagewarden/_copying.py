"""Copies a request, and the classes in it, for another interpreter."""

import linecache
import marshal
import os
import pickle
import types
from typing import IO, Any

import cloudpickle


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """cloudpickle drops the file names of code, and a traceback needs them."""

    def reducer_override(self, value: object) -> Any:
        if not isinstance(value, types.CodeType):
            return super().reducer_override(value)
        # A notebook's cells are in no file.
        name = value.co_filename
        lines = [] if os.path.isfile(name) else linecache.getlines(name)
        return _code, (marshal.dumps(value), lines)


def _code(marshalled: bytes, lines: list[str]) -> types.CodeType:
    code: types.CodeType = marshal.loads(marshalled)
    if lines:
        linecache.cache[code.co_filename] = (sum(map(len, lines)), None, lines, code.co_filename)
    return code


def dump(request: object, file: IO[bytes]) -> None:
    """Writes what `pickle.load` can read."""
    try:
        _Pickler(file).dump(request)
    except (pickle.PicklingError, TypeError) as error:
        raise TypeError(
            f"a live run has a process of its own, and the policy cannot be copied to it: {error}\n"
            "  make such objects in the policy's `__init__`"
        ) from error
