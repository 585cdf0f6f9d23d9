"""Tells how steady the machine was under a benchmark, since a virtual one can stall for reasons that it cannot see."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import NamedTuple

PROBE_EVERY_SECONDS = 0.1
PROBES_A_STRETCH = 100
SLOW_TIMES = 3


class Probe(NamedTuple):
    stolen_ticks: int
    all_ticks: int
    # Processor time, so that waiting for a busy core does not count. Not every stall is reported as steal.
    work_seconds: float


def probe() -> Probe:
    # The columns after steal are already counted in the first two.
    ticks = [int(count) for count in Path("/proc/stat").read_text().split()[1:9]]
    started = time.thread_time()
    sum(range(4_000))
    return Probe(ticks[-1], sum(ticks), time.thread_time() - started)


def stolen_share(first: Probe, last: Probe) -> float:
    return (last.stolen_ticks - first.stolen_ticks) / max(1, last.all_ticks - first.all_ticks)


def describe(probes: list[Probe]) -> str:
    whole = stolen_share(probes[0], probes[-1])
    worst = max(map(stolen_share, probes, probes[PROBES_A_STRETCH:]), default=whole)
    usual = median(each.work_seconds for each in probes)
    slow = sum(each.work_seconds > SLOW_TIMES * usual for each in probes) / len(probes)
    return (
        f"the machine: steal {whole:.1%}, and {worst:.1%} in the worst {PROBES_A_STRETCH * PROBE_EVERY_SECONDS:.0f} s;"
        f" {slow:.2%} of a fixed loop's turns took over {SLOW_TIMES} times the usual {usual * 1e6:.0f} µs"
    )


@contextmanager
def watching_the_machine() -> Iterator[None]:
    probes, ended = [probe()], threading.Event()

    def watch() -> None:
        while not ended.wait(PROBE_EVERY_SECONDS):
            probes.append(probe())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()
    print(describe(probes))
