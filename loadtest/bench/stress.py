"""Failures, floods, and a long run."""

import json
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from statistics import median

from load import ROUNDS, SECONDS, canary, new_pins, pins, wrk
from servers import KEY, PINION, call, deploy, pinion, until

SOAK_MINUTES = int(os.environ.get("BENCH_SOAK_MINUTES", "10"))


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


def soak() -> None:
    """Single pins on a schedule, at half the top rate. They live 90 s, so from then on as many expire as are made.

    After each minute every pin of that minute is asked for again.
    """
    rate = int(pins(1, 0, "pin").rate / 2)
    with pinion(1, "--pin-deadline=80s", "--retention=10s") as [server]:
        canary(server.url)
        options = ["--rate", str(rate), "--duration", "60s", "--connections", "256", "--json", "--key", KEY]
        for minute in range(SOAK_MINUTES):
            command = [str(PINION), "load", "support", "--url", server.url, *options]
            report = json.loads(subprocess.run(command, stdout=subprocess.PIPE).stdout)
            print(f"minute {minute + 1} at {rate:,}/s: {report['pins']:,} pins, {report['latencyMs']},", end="")
            print(
                f" {report['failed']} failed, {report['checks'][-1]['detail']}, peak {server.megabytes('VmHWM'):.0f} MB",
                flush=True,
            )
