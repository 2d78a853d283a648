"""A userspace pager that scores paging policies against the offline optimum.

`compare` replays traces, `run` takes real faults, `record` captures a trace, and `size` says how much
memory is needed. A policy is a name, or a subclass of `Policy`.

>>> compare([1, 2, 3, 1, 2, 3], k=2, policy="lru").rows[0]["misses"]
6
"""

import atexit as _atexit

from . import _native
from ._commands import check, compare, optimum, record, run, size
from ._native import Setup
from ._policy import Policy
from ._results import Caveat, Error, Optimum, Recording, Results
from ._traces import Trace, read_trace

__version__ = _native.VERSION
__all__ = [
    "Caveat",
    "Error",
    "Optimum",
    "Policy",
    "Recording",
    "Results",
    "Setup",
    "Trace",
    "check",
    "compare",
    "optimum",
    "read_trace",
    "record",
    "run",
    "size",
]

_atexit.register(_native.stop_policies)
for _name in set(__all__) - {"Setup"}:
    globals()[_name].__module__ = __name__
