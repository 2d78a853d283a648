"""The `pagewarden` command, with Python for `--policy python:FILE.py`."""

import os
import signal
import sys

from . import _native
from ._process import take_over


def main() -> int:
    """Runs the command line, and gives its exit status."""
    take_over()
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    # Python sets this as it starts in the C locale, and a paged program must not inherit that.
    os.environ.pop("LC_CTYPE", None)
    with open("/proc/self/environ", "rb") as file:
        for entry in file.read().split(b"\0"):
            if entry.startswith(b"LC_CTYPE="):
                os.environb[b"LC_CTYPE"] = entry.partition(b"=")[2]
    return _native.command([sys.executable, "-P", "-m", "pagewarden"], sys.argv[1:])


if __name__ == "__main__":
    sys.exit(main())
