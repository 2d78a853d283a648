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
    import tempfile

    from . import _copying

    streams = split_off(keywords, Launching)
    environment = streams.pop("env", None)
    environment = dict(os.environ if environment is None else environment)
    with tempfile.TemporaryFile() as request, tempfile.TemporaryFile() as reply:
        pickle.dump([os.fspath(it) for it in sys.path], request)
        classes = _copying.send((function, keywords, environment), request)
        request.seek(0)
        status, output = _see_through([request.fileno(), reply.fileno()], streams)
        reply.seek(0)
        answer = reply.read()
    if not answer.startswith(pickle.PROTO):
        ending = f"status {status}" if status >= 0 else signal.strsignal(-status)
        raise Error(answer.decode() or f"the pager's process ended with no results: {ending}")
    results, packed, traceback = pickle.loads(answer)
    if results:
        return Results(results, output)
    error = _copying.unpack_error(packed, classes)
    if error is None:
        raise Error(f"the policy raised an exception that cannot be copied back:{traceback}")
    if traceback:
        error.add_note(f"In the pager's process:{traceback}")
    raise error


def _see_through(files: list[int], streams: dict[str, Any]) -> tuple[int, tuple[bytes, bytes]]:
    """Runs a worker to its end, and gives its status and any piped output."""
    import contextlib
    import fcntl
    import socket
    import subprocess

    with contextlib.ExitStack() as undo:
        ours, theirs = map(undo.enter_context, socket.socketpair())
        passed = []
        for file in [*files, theirs.fileno()]:
            # If our standard streams are closed, these may have their numbers.
            passed.append(fcntl.fcntl(file, fcntl.F_DUPFD_CLOEXEC, 3))
            undo.callback(os.close, passed[-1])
        script = os.path.join(os.path.dirname(__file__), "_worker.py")
        command = [sys.executable, "-P", script, *map(str, passed)]
        worker = subprocess.Popen(command, pass_fds=passed, **streams)
        try:
            output = worker.communicate()
        except BaseException:
            # The worker stops at this.
            ours.shutdown(socket.SHUT_WR)
            try:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    worker.communicate(timeout=_PATIENCE)
            finally:
                worker.kill()
                worker.wait()
            raise
        return worker.returncode, output
