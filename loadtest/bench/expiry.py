"""Disk and latency while as many pins expire as are made."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median
from typing import NamedTuple

from earlier import both_binaries
from generator import pinion_load
from load import BATCH, ROUNDS, canary
from servers import Server, cluster_of

LIFE_SECONDS = int(os.environ.get("BENCH_LIFE_SECONDS", "40"))
RATE = 100_000


class Steady(NamedTuple):
    p99_ms: float
    # The store's size as a multiple of what it was when the first pin expired.
    usual_disk: float
    most_disk: float


def store_bytes(server: Server) -> int:
    """Without the Raft log and fjall's journals, whose sizes do not depend on how many pins are kept."""
    return server.disk_bytes("store-*/**/*") - server.disk_bytes("*.jnl")


def steady(binary: Path) -> Steady:
    """The load lasts three lives of a pin, of which the first fills the store."""
    lifetimes = (f"--pin-deadline={LIFE_SECONDS - 2}s", "--retention=2s")
    with cluster_of(binary, 1, *lifetimes) as [server], ThreadPoolExecutor() as pool:
        canary(server.url)
        options = (f"--rate={RATE}", f"--batch={BATCH}", f"--duration={3 * LIFE_SECONDS}s", "--reread=1s")
        running, started = pool.submit(pinion_load, server.url, *options), time.monotonic()
        sizes = []
        for second in range(LIFE_SECONDS, 3 * LIFE_SECONDS):
            time.sleep(max(0, started + second - time.monotonic()))
            sizes.append(store_bytes(server))
        report, _ = running.result()
        if report["failed"]:
            raise RuntimeError(f"{report['failed']} pins failed")
        return Steady(report["latencyMs"]["p99"], median(sizes) / sizes[0], max(sizes) / sizes[0])


def expiry() -> None:
    binaries = both_binaries()
    rounds = [[steady(binary) for binary in binaries.values()] for _ in range(ROUNDS)]
    for name, runs in zip(binaries, zip(*rounds, strict=True), strict=True):
        p99, usual, most = (sorted(figures) for figures in zip(*runs, strict=True))
        print(f"{RATE:,} pins/s, {name}: p99 {median(p99):.0f} ms ({p99[0]:.0f} to {p99[-1]:.0f});", end="")
        print(f" disk {median(usual):.2f}x what is kept, at most {most[-1]:.2f}x")
