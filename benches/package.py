"""Times the Python package beside the command line, and a policy in Python beside libCacheSim's.

pip install . libcachesim numpy && cargo build --release
python3 benches/package.py target/release/pagewarden
"""

import statistics
import subprocess
import sys
import tempfile
import time
from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import libcachesim  # type: ignore[import-untyped,unused-ignore]
import numpy

import pagewarden

TURNS = 9


class Lru(pagewarden.Policy):
    def __init__(self, setup: pagewarden.Setup) -> None:
        self.order: OrderedDict[int, None] = OrderedDict()

    def hit(self, page: int) -> None:
        self.order.move_to_end(page)

    def loaded(self, page: int) -> None:
        self.order[page] = None

    def victim(self, incoming: int) -> int:
        return self.order.popitem(last=False)[0]


def peer_miss_ratio(path: str, k: int) -> float:
    """The same policy, under libCacheSim's hooks."""

    def hit(order: OrderedDict[int, None], request: Any) -> None:
        order.move_to_end(request.obj_id)

    def loaded(order: OrderedDict[int, None], request: Any) -> None:
        order[request.obj_id] = None

    def victim(order: OrderedDict[int, None], request: Any) -> int:
        return order.popitem(last=False)[0]

    cache = libcachesim.PluginCache(
        cache_size=k,
        cache_init_hook=lambda _: OrderedDict(),
        cache_hit_hook=hit,
        cache_miss_hook=loaded,
        cache_eviction_hook=victim,
        cache_remove_hook=lambda order, page: order.pop(page, None),
        cache_free_hook=lambda order: order.clear(),
        cache_name="lru",
    )
    settings = libcachesim.ReaderInitParam(ignore_obj_size=True)
    form = libcachesim.TraceType.ORACLE_GENERAL_TRACE
    return float(cache.process_trace(libcachesim.TraceReader(path, form, settings))[0])


def zipf(requests: int, pages: int) -> Any:
    shares = numpy.cumsum(1 / numpy.arange(1, pages + 1))
    return numpy.searchsorted(shares, numpy.random.default_rng(1).random(requests) * shares[-1])


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def race(what: str, ours: Callable[[], object], baseline: Callable[[], object]) -> None:
    times = [(seconds(ours), seconds(baseline)) for _ in range(TURNS)]
    ratios = sorted(own / other for own, other in times)
    own = statistics.median(own for own, _ in times)
    spread = f"{ratios[0]:.2f} to {ratios[-1]:.2f}"
    print(f"{what:<60} {own:5.2f} s  {statistics.median(ratios):.2f} x  ({spread})")


def main(binary: str, folder: Path) -> None:
    def command(*words: str) -> None:
        subprocess.run([binary, *words], capture_output=True, check=True)

    def beside_command(what: str, flags: str, **keywords: Any) -> None:
        race(
            what,
            lambda: pagewarden.compare(large, 100_000, **keywords),
            lambda: command("compare", str(folder / "large.npy"), "-k100000", *flags.split()),
        )

    large = zipf(10_000_000, 1_000_000)
    numpy.save(folder / "large.npy", large)
    five = "lru,fifo,sieve,s3fifo,arc"
    print("An array, to the command line on its .npy file:")
    beside_command("LRU and the optimum", "--policy lru --json -", policy="lru")
    beside_command("Five policies and the optimum", f"--policy {five} --json -", policy=five)
    flags, bare = "--policy lru --no-optimum", {"policy": "lru", "optimum": False}
    beside_command("LRU alone", f"{flags} --json -", **bare)
    beside_command(
        "LRU alone with map=False, to the command without --json", flags, map=False, **bare
    )
    beside_command("LRU alone, to the command without --json", flags, **bare)

    path, k = str(folder / "small.oracleGeneral"), 10_000
    numpy.save(folder / "small.npy", zipf(2_000_000, 100_000))
    command("convert", str(folder / "small.npy"), path)

    def miss_ratio() -> float:
        return float(pagewarden.compare(path, k, Lru, optimum=False).rows[0]["miss_ratio"])

    assert abs(miss_ratio() - peer_miss_ratio(path, k)) < 1e-9, "the two policies differ"
    print("A policy in Python, to libCacheSim's PluginCache on the same file:")
    race("LRU", miss_ratio, lambda: peer_miss_ratio(path, k))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1], Path(scratch))
