"""Copies a request for another interpreter, and its exception back.

A live run must get the policy as it is here and now, and not as its file would make it.
"""

import contextlib
import io
import linecache
import marshal
import os
import pickle
import site
import sys
import sysconfig
import threading
import types
from collections.abc import Iterator, Sequence
from typing import IO, Any

import cloudpickle

from ._results import warn

# cloudpickle has one list, for all threads, of the modules that it copies.
_REGISTRY = threading.Lock()


class _Classes:
    """Comes last in a request, and is copied as a list of the classes that came before it."""


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        self.classes: list[type] = []

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, _Classes):
            return list, (tuple(self.classes),)
        if isinstance(value, type):
            self.classes.append(value)
        if not isinstance(value, types.CodeType):
            return super().reducer_override(value)
        # cloudpickle drops a code's file name, which a traceback needs. A cell is in no file at all.
        name = value.co_filename
        lines = [] if os.path.isfile(name) else linecache.getlines(name)
        return _code, (marshal.dumps(value), lines)


def _code(marshalled: bytes, lines: list[str]) -> types.CodeType:
    code: types.CodeType = marshal.loads(marshalled)
    if lines:
        linecache.cache[code.co_filename] = (sum(map(len, lines)), None, lines, code.co_filename)
    return code


def _own_modules() -> list[types.ModuleType]:
    """The modules that are the user's own, and not installed libraries."""
    folders = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    installed = tuple(os.path.join(it, "") for it in [*folders, os.path.dirname(__file__)])

    def is_own(name: str, module: object) -> bool:
        if type(module) is not types.ModuleType or module.__name__ != name:
            return False
        path = str(vars(module).get("__file__"))
        is_installed = path.startswith(installed) or "/site-packages/" in path
        return path.endswith(".py") and not is_installed

    return [module for name, module in list(sys.modules.items()) if is_own(name, module)]


@contextlib.contextmanager
def _copying_own_modules() -> Iterator[None]:
    with _REGISTRY, contextlib.ExitStack() as undo:
        known = cloudpickle.list_registry_pickle_by_value()
        for module in _own_modules():
            if module.__name__ not in known:
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def send(request: object, file: IO[bytes]) -> list[type]:
    """Writes a pickle of the request and a list of its classes, and gives the originals of those."""
    start = file.tell()

    def attempt() -> list[type]:
        file.seek(start)
        file.truncate()
        pickler = _Pickler(file)
        pickler.dump((request, _Classes()))
        return pickler.classes

    try:
        with _copying_own_modules():
            return attempt()
    except (pickle.PicklingError, TypeError) as error:
        cause = error
    try:
        classes = attempt()
    except (pickle.PicklingError, TypeError) as error:
        raise TypeError(
            f"a live run has a process of its own, and the policy cannot be copied to it: {error}\n"
            "  make such objects in the policy's `__init__`"
        ) from error
    warn(
        f"the live run imports your modules afresh, without any change since their import: {cause}"
    )
    return classes


def pack_error(error: BaseException, classes: Sequence[type]) -> bytes:
    """A class that came with the request goes back as its place. A copy would replace its methods."""
    places = {id(it): at for at, it in enumerate(classes)}

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: object) -> int | None:
            return places.get(id(value))

    file = io.BytesIO()
    with contextlib.suppress(Exception):
        Pickler(file).dump(error)
        return file.getvalue()
    return b""


def unpack_error(packed: bytes, classes: Sequence[type]) -> BaseException | None:
    """`None` if the exception cannot be rebuilt."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> type:
            return classes[place]

    with contextlib.suppress(Exception):
        error: BaseException = Unpickler(io.BytesIO(packed)).load()
        return error
    return None
