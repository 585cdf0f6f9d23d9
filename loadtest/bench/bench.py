"""Measures Pinion beside etcd. Needs Linux, a release build, and Debian's wrk, etcd-server and nginx.

Usage: python3 loadtest/bench/bench.py [SECTION...]
"""

import json
import os
import resource
import secrets
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

from servers import DIRECT, KEY, PINION, Server, call, deploy, etcd, free_address, pinion, trivial_agent, until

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


def wrk(url: str, kind: str, seconds: int = SECONDS, connections: int = 256) -> Load:
    script = str(Path(__file__).with_name("requests.lua"))
    options = ["-t1", f"-c{connections}", f"-d{seconds}s", "--timeout=10s", "-s", script]
    command = ["wrk", *options, url, "--", kind, secrets.token_hex(4), KEY]
    last_line = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()[-1]
    requests, refused, micros, p99 = map(int, last_line.split())
    each = BATCH if kind == "batch" else 1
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


def etcd_puts(nodes: int) -> Load:
    with etcd(nodes) as leader:
        return wrk(leader.url, "put")


def pins(nodes: int, through: int, kind: str, **variables: str) -> Load:
    with pinion(nodes, **variables) as servers:
        canary(servers[0].url)
        load = wrk(servers[through].url, kind)
        if new_pins(servers[through]) < load.accepted:
            raise RuntimeError("fewer pins were made than were counted")
        return load


def runs(kind: str) -> Load:
    """The time includes that which the last runs need to end."""
    with trivial_agent() as agent, pinion(1) as [server]:
        canary(server.url, agent)
        put_workflow(server.url, {"typeId": "core.identity", "agent": {"agentId": "support", "channel": "stable"}})
        load = wrk(server.url, kind)
        listed = f"{server.url}/v1/runs?limit=200"
        load.seconds += until(lambda: all(run["status"] != "running" for run in call(listed)["runs"]))
        if call(f"{listed}&status=failed")["runs"] or call(f"{listed}&status=running")["runs"]:
            raise RuntimeError("a run failed or did not end")
        return load


def compare(works: dict[str, Callable[[], Load]]) -> None:
    """Runs each in turn, round after round, on fresh servers. Ratios are to the first."""
    rounds = [[work() for work in works.values()] for _ in range(ROUNDS)]
    peer = median(loads[0].rate for loads in rounds)
    for name, loads in zip(works, zip(*rounds, strict=True), strict=True):
        rates, p99 = sorted(load.rate for load in loads), median(load.p99_ms for load in loads)
        spread, refused = f"{rates[0]:,.0f} to {rates[-1]:,.0f}", sum(load.refused for load in loads)
        print(f"{name}: {median(rates):,.0f}/s ({spread}), {median(rates) / peer:.2f}x, p99 {p99:.0f} ms", end="")
        print(f", {refused} refused" if refused else "")


def one_node() -> None:
    compare(
        {
            "etcd, puts": partial(etcd_puts, 1),
            "Pinion, single pins": partial(pins, 1, 0, "pin"),
            "Pinion, pins in batches of 100": partial(pins, 1, 0, "batch"),
            "Pinion, /invoke": partial(runs, "invoke"),
            "Pinion, one-agent workflow runs": partial(runs, "run"),
        }
    )


def three_nodes() -> None:
    compare(
        {
            "three etcd nodes, puts": partial(etcd_puts, 3),
            "three Pinion nodes, single pins": partial(pins, 3, 0, "pin"),
            "the same through a follower": partial(pins, 3, 1, "pin"),
        }
    )


def tracing() -> None:
    with trivial_agent() as collector:
        sampled = {"OTEL_TRACES_SAMPLER": "parentbased_traceidratio", "OTEL_TRACES_SAMPLER_ARG": "0.01"}
        live, dead = (
            {**sampled, "OTEL_EXPORTER_OTLP_ENDPOINT": url} for url in (collector, f"http://{free_address()}")
        )
        for kind in ("pin", "batch"):
            compare(
                {
                    f"{kind}, no export": partial(pins, 1, 0, kind),
                    f"{kind}, 1% exported": partial(pins, 1, 0, kind, **live),
                    f"{kind}, 1% to a dead collector": partial(pins, 1, 0, kind, **dead),
                }
            )


def fleet(judged: bool, batch: int, *, blocked: bool = False, seconds: int = SECONDS) -> Load:
    """Pins, and the outcome of each, from `pinion load`. The rollout's hold time keeps it running."""
    with pinion(1) as [server]:
        canary(server.url)
        agent = f"{server.url}/host/pinion/agents/support"
        if judged:
            call(f"{agent}/rollouts", {"version": "2.0.0", "steps": [{"percent": 10, "holdMs": 3_600_000}]})
        if blocked:
            call(f"{server.url}/host/pinion/pins", {"pins": [{"agent": "support", "runKey": "never-ends"}]})
        options = ["--duration", f"{seconds}s", "--batch", str(batch), "--fail", "0", "--json", "--key", KEY]
        command = [str(PINION), "load", "support", "--url", server.url, *options]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as load:
            memory = []
            for _ in range(4):
                time.sleep(seconds / 4)
                memory.append(f"{server.megabytes('VmRSS'):.0f}")
            report = json.loads(load.communicate()[0])
        if judged and call(f"{agent}/rollouts/current")["status"] != "running":
            raise RuntimeError("the rollout stopped")
        if seconds > SECONDS:
            print(f"judged {judged}, blocked {blocked}: {report['pins']:,} runs, MB by quarter {', '.join(memory)}")
        return Load(2 * report["pins"], report["failed"], report["seconds"], report["latencyMs"]["p99"])


def rollout() -> None:
    for batch in (1, BATCH):
        compare(
            {
                f"pins and outcomes, batches of {batch}, no rollout": partial(fleet, False, batch),
                "the same under a rollout": partial(fleet, True, batch),
                "the same behind a run that never ends": partial(fleet, True, batch, blocked=True),
            }
        )
    for judged in (False, True):
        fleet(judged, BATCH, blocked=judged, seconds=10 * SECONDS)


def imports() -> None:
    def once(count: int) -> tuple[float, Load]:
        manifest = {"persona": "Helper", "modelClass": "general", "systemPrompt": "Be brief."}
        items = [{"kind": "agent", "ref": str(n), "payload": {"agentId": f"a-{n}", **manifest}} for n in range(count)]
        bundle = {"bundleVersion": "1", "source": {"origin": "bench"}, "items": items}
        with pinion(1) as [server], ThreadPoolExecutor() as pool:
            canary(server.url)
            load = pool.submit(wrk, server.url, "pin", 4)
            until(lambda: new_pins(server) > 1000)
            started = time.monotonic()
            if call(f"{server.url}/import", {"bundle": bundle})["counts"]["created"] != count:
                raise RuntimeError("an item was not imported")
            return time.monotonic() - started, load.result()

    times = []
    for count in (1_000, 10_000):
        seconds, load = sorted((once(count) for _ in range(ROUNDS)), key=lambda each: each[0])[ROUNDS // 2]
        times.append(seconds)
        print(
            f"{count:,} items: {seconds:.2f} s, {seconds / times[0]:.1f}x; meanwhile {load.rate:,.0f} pins/s,", end=""
        )
        print(f" p99 {load.p99_ms:.0f} ms, {load.refused} refused")


def failover() -> None:
    def once() -> float:
        with pinion(3) as [leader, follower, _], ThreadPoolExecutor() as pool:
            canary(leader.url)
            pool.submit(wrk, follower.url, "pin", 2, 16)
            until(lambda: new_pins(follower) > 1000)
            leader.kill()
            body = {"pins": [{"agent": "support", "runKey": "after"}]}
            return until(lambda: "version" in call(f"{follower.url}/host/pinion/pins", body)["pins"][0])

    times = sorted(once() for _ in range(3 * ROUNDS))
    print(f"pins resume after kill -9 of the leader: median {median(times):.2f} s, slowest {times[-1]:.2f} s")


def overload() -> None:
    for nodes in (1, 3):
        flood_last_of(nodes)


def flood_last_of(nodes: int) -> None:
    with pinion(nodes) as [*_, server], ThreadPoolExecutor() as pool:
        print(f"{nodes} node(s): ", end="")
        deploy(server.url, "1.0.0", 100)
        flood, times = pool.submit(wrk, server.url, "batch", 2 * SECONDS, 4000), list[float]()
        while not flood.done():
            version = f"2.{len(times)}.0"
            deploy(server.url, version, 10)
            started = time.monotonic()
            call(f"{server.url}/v1/agents/support/deployments", {"version": version, "transition": "rollback"})
            times.append(time.monotonic() - started)
        load = flood.result()
        print(f"offered {1 + load.refused / load.accepted:.1f}x the {load.rate:,.0f} pins/s that were served;", end="")
        print(f" slowest of {len(times)} rollbacks {max(times):.2f} s; peak memory {server.megabytes('VmHWM'):.0f} MB")


def growth() -> None:
    with pinion(1) as [server]:
        canary(server.url)
        while new_pins(server) < 5_000_000:
            last = wrk(server.url, "batch")
        made, memory = new_pins(server), server.megabytes("VmHWM")
        server.kill()
        disk = sum(file.stat().st_blocks * 512 for file in server.folder.rglob("*"))
        server.start()
        ready = until(lambda: call(f"{server.url}/readyz"))
        print(f"after {made:,} pins: {last.rate:,.0f}/s, peak memory {memory:.0f} MB,", end="")
        print(f" {disk / made:.0f} bytes of disk a pin, ready {ready:.1f} s after kill -9")


def waiting() -> None:
    with pinion(1) as [server]:
        put_workflow(server.url, {"typeId": "core.approvalGate", "config": {"timeoutMs": 86_400_000}})
        before, made = server.megabytes("VmRSS"), 0
        while made < 100_000:
            made += wrk(server.url, "run", 1).accepted
        print(f"{made:,} waiting runs added {server.megabytes('VmRSS') - before:.0f} MB")


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    sections = {
        each.__name__: each
        for each in (one_node, three_nodes, tracing, rollout, imports, failover, overload, growth, waiting)
    }
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"unknown section {unknown.pop()}; expected any of {', '.join(sections)}")
    for section in sys.argv[1:] or sections:
        sections[section]()
        sys.stdout.flush()
