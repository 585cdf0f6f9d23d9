"""This checkout beside an earlier commit: what a release build costs, and how fast each binary pins."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

from load import BATCH, ROUNDS, canary, compare, pins_of, wrk
from servers import CACHE, PINION, ROOT, Server, cluster_of

BASELINE = os.environ.get("BENCH_BASELINE", "189218f")
READY_BINARY = os.environ.get("BENCH_BASELINE_BINARY")


class Build(NamedTuple):
    processor_seconds: float
    wall_seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"processor {self.processor_seconds:,.0f} s, wall {self.wall_seconds:,.0f} s, {self.megabytes:.1f} MB"


@cache
def baseline_commit() -> str:
    command = ["git", "rev-parse", "--verify", "--quiet", f"{BASELINE}^{{commit}}"]
    found = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True)
    if found.returncode:
        sys.exit(f"BENCH_BASELINE: this repository has no commit {BASELINE}")
    return found.stdout.strip()


def kept_binary() -> Path:
    """Kept under the commit's hash, since a name such as `main` moves."""
    return CACHE / baseline_commit() / "pinion"


def baseline_binary() -> Path:
    return Path(READY_BINARY).absolute() if READY_BINARY else kept_binary()


def baseline_source() -> Path:
    source = CACHE / baseline_commit() / "source"
    if not source.exists():
        # Renamed once it is whole, so that an interrupted run leaves nothing that looks complete.
        unpacking = source.with_name("unpacking")
        unpacking.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", baseline_commit()], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", str(unpacking)], input=archive, check=True)
        unpacking.rename(source)
    return source


def prepare(will_build: bool) -> None:
    """Downloads the crates that the sections will compile. Call it while there is still a network."""
    if will_build:
        sources = [baseline_source(), ROOT]
    else:
        sources = [] if READY_BINARY or kept_binary().exists() else [baseline_source()]
    for source in sources:
        subprocess.run(["cargo", "fetch", "--locked", "--quiet"], cwd=source, check=True)


def children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def cold_build(source: Path, keep_as: Path) -> Build:
    CACHE.mkdir(parents=True, exist_ok=True)
    # In the cache, because /tmp may be memory.
    with tempfile.TemporaryDirectory(dir=CACHE) as target:
        # An empty wrapper turns off any compiler cache, which would make the build a warm one.
        variables = {"CARGO_TARGET_DIR": target, "CARGO_BUILD_BUILD_DIR": target, "RUSTC_WRAPPER": ""}
        command = ["cargo", "build", "--release", "--locked", "--offline", "--quiet"]
        used, started = children_seconds(), time.monotonic()
        subprocess.run(command, cwd=source, env={**os.environ, **variables}, check=True)
        binary = Path(target) / "release/pinion"
        cost = Build(children_seconds() - used, time.monotonic() - started, binary.stat().st_size / 1e6)
        binary.replace(keep_as)
        return cost


def build() -> None:
    """A cold release build of each. It always compiles both, since times from different runs do not compare."""
    before = cold_build(baseline_source(), keep_as=kept_binary())
    print(f"cold release build, {BASELINE}: {before}", flush=True)
    after = cold_build(ROOT, keep_as=CACHE / "pinion")
    print(f"cold release build, this checkout: {after}")
    print(f"its binary is {CACHE / 'pinion'}")
    processor, wall, size = (new / old for new, old in zip(after, before, strict=True))
    print(f"this checkout to {BASELINE}: processor {processor:.2f}x, wall {wall:.2f}x, size {size:.2f}x")


def both_binaries() -> dict[str, Path]:
    """By name, the earlier one first. That is built if need be."""
    if not PINION.is_file():
        sys.exit(f"{PINION} is missing; run cargo build --release, or set PINION_BINARY")
    if not baseline_binary().is_file():
        if READY_BINARY:
            sys.exit(f"BENCH_BASELINE_BINARY: {READY_BINARY} is not a file")
        cold_build(baseline_source(), keep_as=kept_binary())
    return {READY_BINARY or BASELINE: baseline_binary(), "this checkout": PINION}


def baseline() -> None:
    """Pins on the earlier commit's binary and on this checkout's."""
    binaries = both_binaries()
    for kind, work in (("pin", "single pins"), ("batch", f"pins in batches of {BATCH}")):
        works = {f"{work}, {name}": partial(pins_of, binary, 1, 0, kind) for name, binary in binaries.items()}
        compare(works, alternating=True)
        ratios = sorted(processor_ratio(kind) for _ in range(min(ROUNDS, 5)))
        print(f"{work}, processor time for each: {median(ratios):.2f}x ({ratios[0]:.2f} to {ratios[-1]:.2f})")


def processor_ratio(kind: str) -> float:
    """Loads both servers at once. They then meet the same noise, so this varies far less than their rates do."""

    def seconds_for_each(server: Server) -> float:
        before = server.processor_seconds()
        load = wrk(server.url, kind)
        return (server.processor_seconds() - before) / load.accepted

    with cluster_of(baseline_binary(), 1) as [old], cluster_of(PINION, 1) as [new], ThreadPoolExecutor() as pool:
        canary(old.url)
        canary(new.url)
        before, after = pool.map(seconds_for_each, (old, new))
        return after / before
