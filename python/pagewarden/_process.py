"""Live runs, each in a process of its own.

The supervisor of a program takes over signals, adopts orphans and reaps every child. None of that
may happen to the caller, and a fork of a caller with threads could hang. So a new interpreter gets a
copy of the request. This file is the caller's side, and `_worker.py` is the other.
"""

import os
import signal
import sys
from typing import Any

from . import _native
from ._options import Launching, split_off
from ._results import Error, Results

# How long a worker gets to end its program and save the trace, in seconds.
_PATIENCE = 5


def take_over() -> None:
    """Makes this interpreter a process in which programs can be started as a shell would."""
    # Python ignores these as it starts, and a paged program must not inherit that.
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    _native.note_inheritance()
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    # None of our files may become a standard stream.
    while (spare := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(spare)
    # Standard output is the program's, or holds results.
    sys.stdout = sys.stderr


def elsewhere(function: str, keywords: dict[str, Any]) -> Results:
    """Calls a native function in a worker."""
    import pickle
    import socket
    import subprocess
    import tempfile

    from . import _copying

    streams = split_off(keywords, Launching)
    environment = streams.pop("env", None)
    environment = dict(os.environ if environment is None else environment)
    ours, theirs = socket.socketpair()
    with ours, theirs, tempfile.TemporaryFile() as request, tempfile.TemporaryFile() as reply:
        pickle.dump([os.fspath(it) for it in sys.path], request)
        _copying.dump((function, keywords, environment), request)
        request.seek(0)
        files = [request.fileno(), reply.fileno(), theirs.fileno()]
        script = os.path.join(os.path.dirname(__file__), "_worker.py")
        command = [sys.executable, "-P", script, *map(str, files)]
        worker = subprocess.Popen(command, pass_fds=files, **streams)
        try:
            output = worker.communicate()
        except BaseException:
            # The worker stops at this, as it does when we die.
            ours.shutdown(socket.SHUT_WR)
            try:
                worker.communicate(timeout=_PATIENCE)
            except subprocess.TimeoutExpired:
                pass
            finally:
                worker.kill()
                worker.wait()
            raise
        reply.seek(0)
        answer = reply.read()
    if not answer.startswith(pickle.PROTO):
        status = worker.returncode
        ending = f"status {status}" if status >= 0 else signal.strsignal(-status)
        raise Error(answer.decode() or f"the pager's process ended with no results: {ending}")
    match pickle.loads(answer):
        case [results]:
            return Results(results, output)
        case [pickled, traceback]:
            raise _revive(pickled, traceback)
    raise AssertionError("a worker gives results or an exception")


def _revive(pickled: bytes, traceback: str) -> BaseException:
    """A worker's exception, with any traceback of the user's code as a note."""
    import pickle

    try:
        error: BaseException = pickle.loads(pickled)
    except Exception:  # noqa: BLE001 - an exception's own class may do anything here
        return Error(f"the policy raised an exception that cannot be copied back:{traceback}")
    if traceback:
        error.add_note(f"In the pager's process:{traceback}")
    return error
