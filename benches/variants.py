"""Prints the miss counts of LIRS, 2Q and W-TinyLFU beside libCacheSim's.

    pip install libcachesim
    python3 benches/variants.py PAGEWARDEN TRACE K [TRACE K ...]

The table in docs/policies.md comes from this.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import libcachesim  # type: ignore[import-untyped,unused-ignore]

PEERS = {"lirs": "LIRS", "2q": "TwoQ", "w-tinylfu": "WTinyLFU"}


def run(*words: str) -> str:
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout


def peer_miss_ratio(policy: str, trace: str, k: int) -> float:
    settings = libcachesim.ReaderInitParam(ignore_obj_size=True)
    form = libcachesim.TraceType.ORACLE_GENERAL_TRACE
    cache = getattr(libcachesim, PEERS[policy])(k, hashpower=16)
    return float(cache.process_trace(libcachesim.TraceReader(trace, form, settings))[0])


def cells(binary: str, trace: str, k: str) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        copy = str(Path(folder, "trace.oracleGeneral"))
        run(binary, "convert", trace, copy)
        flags = ["-k", k, "--policy", ",".join(PEERS), "--no-optimum", "--json", "-"]
        rows = json.loads(run(binary, "compare", copy, *flags))["results"]
        found = []
        for row in rows:
            ours = round(row["misses"])
            ratio = peer_miss_ratio(row["policy"], copy, row["k"])
            theirs = round(ratio * row["requests"])
            found.append(f"{ours:,} / {theirs:,}")
        return found


def main() -> None:
    if len(sys.argv) < 4 or len(sys.argv) % 2:
        sys.exit(__doc__)
    binary, *pairs = sys.argv[1:]
    print("| Trace | k |", " | ".join(f"`{name}`" for name in PEERS), "|")
    print("|---|--:|" + "--:|" * len(PEERS))
    for trace, k in zip(pairs[::2], pairs[1::2]):
        name = Path(trace).name.split(".")[0]
        print("|", " | ".join([name, k, *cells(binary, trace, k)]), "|")


if __name__ == "__main__":
    main()
