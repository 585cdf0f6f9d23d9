"""Failures, floods, and a long run."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from statistics import median

from generator import pinion_load
from load import ROUNDS, SECONDS, canary, new_pins, pins, wrk
from servers import call, deploy, pinion, until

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


def top_rate() -> float:
    return median(pins(1, 0, "pin").rate for _ in range(ROUNDS))


def soak() -> None:
    """One unbroken run of single pins on a schedule, at half the top rate.

    Pins live for half the run, so in its second half as many expire as are made. At the end, the pins of the last
    two fifths are asked for again, and the top rate is measured again to show how far the machine has drifted.
    """
    rate, seconds = int(top_rate() / 2), 60 * SOAK_MINUTES
    with pinion(1, f"--pin-deadline={seconds // 2 - 10}s", "--retention=10s") as [server]:
        canary(server.url)
        first = {"pins": [{"agent": "support", "runKey": "first"}]}
        pinned = call(f"{server.url}/host/pinion/pins", first)
        options = [f"--rate={rate}", f"--duration={seconds}s", f"--reread={seconds * 2 // 5}s", "--connections=256"]
        report, _ = pinion_load(server.url, *options)
        print(f"{SOAK_MINUTES} minutes at {rate:,}/s: latency in ms {report['latencyMs']};", end="")
        print(f" the server made {new_pins(server) - 1:,} pins; peak memory {server.megabytes('VmHWM'):.0f} MB")
        for check in report["checks"]:
            print(f"{'ok' if check['passed'] else 'FAIL'} {check['name']}: {check['detail']}")
        if call(f"{server.url}/host/pinion/pins", first) == pinned:
            raise RuntimeError("nothing expired")
    print(f"top rate afterwards: {top_rate():,.0f}/s")
