"""A script that does one live run for `_process.elsewhere`."""

import _thread
import contextlib
import os
import pickle
import signal
import sys
import threading
from typing import IO, Any


def interrupt_once(*_: object) -> None:
    """The terminal and the caller may both report one Ctrl-C."""
    if not interrupted.is_set():
        interrupted.set()
        raise KeyboardInterrupt


def stop_with_caller(lifeline: int) -> None:
    os.read(lifeline, 1)
    _thread.interrupt_main()


def work(request: IO[bytes], reply: int, lifeline: int) -> list[Any]:
    from pagewarden import _native, _process, _traces

    _process.take_over()
    _native.work_for(f"/proc/self/fd/{reply}")
    signal.signal(signal.SIGINT, interrupt_once)
    threading.Thread(target=stop_with_caller, args=[lifeline], daemon=True).start()
    function, keywords, environment = pickle.load(request)
    os.environ.clear()
    os.environ.update(environment)
    if "trace" in keywords:
        keywords["trace"] = _traces.source(*keywords["trace"])
    return [getattr(_native, function)(keywords)]


def failure(error: BaseException) -> list[Any]:
    import cloudpickle

    from pagewarden import _policy

    # An error of the library has only our own frames, which would say nothing.
    frames, ours = error.__traceback__, os.path.dirname(__file__)
    while frames and os.path.dirname(frames.tb_frame.f_code.co_filename) == ours:
        frames = frames.tb_next
    traceback = _policy.quote(error.with_traceback(frames), notes=False) if frames else ""
    with contextlib.suppress(Exception):
        return [cloudpickle.dumps(error), traceback]
    return [b"", traceback]


def main() -> None:
    request, reply, lifeline = files = [int(word) for word in sys.argv[1:]]
    for file in files:
        os.set_inheritable(file, False)
    with open(request, "rb") as source, open(reply, "wb") as sink:
        sys.path[:] = pickle.load(source)
        try:
            answer = work(source, reply, lifeline)
        except BaseException as error:  # noqa: BLE001 - the caller raises it again
            interrupted.set()
            answer = failure(error)
        pickle.dump(answer, sink)
    # A thread may be stuck in a policy, and would hold up an orderly exit.
    os._exit(0)


if __name__ == "__main__":
    interrupted = threading.Event()
    main()
