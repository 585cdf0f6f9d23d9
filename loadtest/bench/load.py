"""Puts load on a server, and compares the results."""

import os
import secrets
import subprocess
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from servers import DIRECT, KEY, PINION, Server, call, cluster_of, deploy

SECONDS = int(os.environ.get("BENCH_SECONDS", "8"))
ROUNDS = int(os.environ.get("BENCH_ROUNDS", "3"))
BATCH = 100


@dataclass
class Load:
    accepted: int
    refused: int
    seconds: float
    p99_ms: float

    @property
    def rate(self) -> float:
        return self.accepted / self.seconds


def wrk(url: str, kind: str, seconds: int = SECONDS, connections: int = 256, agents: int = 1) -> Load:
    script = str(Path(__file__).with_name("requests.lua"))
    options = ["-t1", f"-c{connections}", f"-d{seconds}s", "--timeout=10s", "-s", script]
    command = ["wrk", *options, url, "--", kind, secrets.token_hex(4), KEY, str(agents)]
    last_line = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()[-1]
    requests, refused, micros, p99 = map(int, last_line.split())
    each = BATCH if kind in ("batch", "packed") else 1
    return Load((requests - refused) * each, refused * each, micros / 1e6, p99 / 1e3)


def canary(url: str, endpoint: str | None = None) -> None:
    deploy(url, "1.0.0", 100, endpoint)
    deploy(url, "2.0.0", 10, endpoint)


def put_workflow(url: str, node: dict[str, object]) -> None:
    call(f"{url}/host/pinion/workflows/bench", {"nodes": [{"id": "only", **node}]}, "PUT")


def new_pins(server: Server) -> int:
    """By the server's own count, so that an item refused inside a 200 is not taken for a pin."""
    DIRECT.addheaders = [("Authorization", f"Bearer {KEY}")]
    with DIRECT.open(f"{server.url}/metrics") as page:
        lines = page.read().decode().splitlines()
    DIRECT.addheaders = []
    return sum(int(line.split()[-1]) for line in lines if line.startswith("pinion_pins_total"))


def pins(nodes: int, through: int, kind: str, **variables: str) -> Load:
    return pins_of(PINION, nodes, through, kind, **variables)


def pins_of(binary: Path, nodes: int, through: int, kind: str, **variables: str) -> Load:
    with cluster_of(binary, nodes, **variables) as servers:
        canary(servers[0].url)
        load = wrk(servers[through].url, kind)
        if new_pins(servers[through]) < load.accepted:
            raise RuntimeError("fewer pins were made than were counted")
        return load


def compare(works: Mapping[str, Callable[[], Load]], alternating: bool = False) -> None:
    """Runs each in turn, round after round, on fresh servers. Ratios are to the first.

    With `alternating`, every second round runs backwards, so that going first favours none of them.
    """
    rounds = []
    for turn in range(ROUNDS):
        step = -1 if alternating and turn % 2 else 1
        rounds.append([work() for work in list(works.values())[::step]][::step])
    peer = median(loads[0].rate for loads in rounds)
    for name, loads in zip(works, zip(*rounds, strict=True), strict=True):
        rates, p99 = sorted(load.rate for load in loads), median(load.p99_ms for load in loads)
        spread, refused = f"{rates[0]:,.0f} to {rates[-1]:,.0f}", sum(load.refused for load in loads)
        print(f"{name}: {median(rates):,.0f}/s ({spread}), {median(rates) / peer:.2f}x, p99 {p99:.0f} ms", end="")
        print(f", {refused} refused" if refused else "")
