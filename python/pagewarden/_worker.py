"""A script that does one live run for `_process.elsewhere`."""

import _thread
import os
import pickle
import select
import signal
import sys
import threading
from typing import IO, Any


def interrupt_once(*_: object) -> None:
    """The terminal and the caller may both report one Ctrl-C."""
    if not is_ending.is_set():
        is_ending.set()
        raise KeyboardInterrupt


def stop_with_caller(lifeline: int, caller: int) -> None:
    poll = select.poll()
    poll.register(lifeline, select.POLLIN)
    # A child that the caller has forked keeps the lifeline open.
    while not poll.poll(200) and os.getppid() == caller:
        pass
    _thread.interrupt_main()


def work(request: IO[bytes], reply: int, lifeline: int, classes: list[type]) -> Any:
    caller = os.getppid()
    from pagewarden import _native, _process, _traces

    _process.take_over()
    _native.work_for(f"/proc/self/fd/{reply}")
    signal.signal(signal.SIGINT, interrupt_once)
    threading.Thread(target=stop_with_caller, args=[lifeline, caller], daemon=True).start()
    (function, keywords, environment), classes[:] = pickle.load(request)
    # These calls leave `os.environ` as it is, for the policy.
    for name in os.environ.keys() - environment.keys():
        os.unsetenv(name)
    for name, value in environment.items():
        os.putenv(name, value)
    if "trace" in keywords:
        keywords["trace"] = _traces.source(*keywords["trace"])
    return getattr(_native, function)(keywords)


def failure(error: BaseException, classes: list[type]) -> tuple[bytes, str]:
    from pagewarden import _copying, _policy

    # An error of the library has only our own frames, which would say nothing.
    frames, ours = error.__traceback__, os.path.dirname(__file__)
    while frames and os.path.dirname(frames.tb_frame.f_code.co_filename) == ours:
        frames = frames.tb_next
    traceback = _policy.quote(error.with_traceback(frames), notes=False) if frames else ""
    return _copying.pack_error(error, classes), traceback


def main() -> None:
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    request, reply, lifeline = files = [int(word) for word in sys.argv[1:]]
    for file in files:
        os.set_inheritable(file, False)
    classes: list[type] = []
    with open(request, "rb") as source, open(reply, "wb") as sink:
        sys.path[:] = pickle.load(source)
        try:
            answer = work(source, reply, lifeline, classes), b"", ""
        except BaseException as error:  # noqa: BLE001 - the caller raises it again
            answer = None, *failure(error, classes)
        was_interrupted = is_ending.is_set()
        is_ending.set()
        pickle.dump(answer, sink)
    if was_interrupted:
        # A thread may be stuck in a policy, and would hold up an orderly exit.
        os._exit(0)


if __name__ == "__main__":
    is_ending = threading.Event()
    main()
