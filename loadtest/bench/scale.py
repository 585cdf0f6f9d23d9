"""Many pins, many agents, many waiting runs."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import median

from load import ROUNDS, Load, canary, compare, new_pins, put_workflow, wrk
from servers import PINION, Server, call, free_address, pinion, pinion_node, until

AGENTS = 10_000
TURN_SECONDS = {"pin": 4, "batch": 10}
STORED_PINS = int(os.environ.get("BENCH_STORED_PINS", "200000000"))


def require_accepted(load: Load) -> Load:
    """Or a loop that counts them would never end, as on a full disk."""
    if not load.accepted:
        raise RuntimeError(f"the server accepted nothing in {load.seconds:.0f} s, and refused {load.refused}")
    return load


def fill(server: Server, count: int, agents: int = 1) -> None:
    while new_pins(server) < count:
        require_accepted(wrk(server.url, "batch", 2, 64, agents))


def freeze(server: Server) -> None:
    """So that its merges neither slow another server nor get done unmeasured."""
    server.process.send_signal(signal.SIGSTOP)
    os.sync()


def turn(server: Server, kind: str, seconds: int) -> Load:
    server.process.send_signal(signal.SIGCONT)
    load = require_accepted(wrk(server.url, kind, seconds))
    freeze(server)
    return load


def turns_beside_a_new_server(large: Server) -> dict[str, list[Load]]:
    with pinion(1) as [small]:
        canary(small.url)
        fill(small, 2_000_000)
        freeze(small)
        return {kind: [turn(each, kind, seconds) for each in (small, large)] for kind, seconds in TURN_SECONDS.items()}


def growth() -> None:
    """The two sizes take turns, since the machine's speed drifts in the minutes that the filling takes."""
    with pinion(1) as [server]:
        canary(server.url)
        early = {"pins": [{"agent": "support", "runKey": f"early-{number}"} for number in range(10_000)]}
        pinned = call(f"{server.url}/host/pinion/pins", early)
        fill(server, STORED_PINS // 2)
        half, started = new_pins(server), time.monotonic()
        fill(server, STORED_PINS)
        print(f"filling the second half: {(new_pins(server) - half) / (time.monotonic() - started):,.0f}/s", flush=True)
        freeze(server)
        rounds = [turns_beside_a_new_server(server) for _ in range(ROUNDS)]
        for kind in TURN_SECONDS:
            pairs = [each[kind] for each in rounds]
            small, large = (median(pair[size].rate for pair in pairs) for size in (0, 1))
            ratios = ", ".join(f"{second.rate / first.rate:.2f}" for first, second in pairs)
            print(f"{kind}: {small:,.0f}/s from 2 million pins, {large:,.0f}/s from {STORED_PINS:,},", end="")
            print(f" {large / small:.2f}x; by round {ratios}")
        server.process.send_signal(signal.SIGCONT)
        made, memory = new_pins(server), server.megabytes("VmHWM")
        server.kill()
        disk = server.disk_bytes()
        server.start()
        ready = until(lambda: call(f"{server.url}/readyz"))
        if call(f"{server.url}/host/pinion/pins", early) != pinned:
            raise RuntimeError("an early pin has changed")
        print(f"{made:,} pins: peak memory {memory:.0f} MB, {disk / made:.0f} bytes of disk a pin,", end="")
        print(f" ready {ready:.1f} s after kill -9", flush=True)
        print(f"a new node has them all after {catch_up(server):.0f} s")


def catch_up(leader: Server) -> float:
    """How long a node takes to join, which it does by a snapshot."""
    peer = leader.command[leader.command.index("--peer-listen") + 1]
    with pinion_node(PINION, "--peer-listen", free_address(), "--join", peer) as new:
        return until(lambda: call(f"{new.url}/readyz"), 1_800)


def populate(url: str, count: int) -> None:
    versions = [{"version": "1.0.0"}, {"version": "2.0.0"}]
    channels = {"stable": {"primary": "1.0.0", "canary": {"version": "2.0.0", "percent": 10}}}
    ids = ["support", *(f"support-{number}" for number in range(1, count))]
    for first in range(0, count, 1_000):
        some = [{"id": each, "versions": versions, "channels": channels} for each in ids[first : first + 1_000]]
        call(f"{url}/host/pinion/apply", {"agents": some})


def agents() -> None:
    def spread(kind: str, count: int) -> Load:
        with pinion(1) as [server]:
            populate(server.url, count)
            # A server's first pins are cheaper, as they only wait in memory for the index by version.
            fill(server, 700_000, count)
            before, load = new_pins(server), wrk(server.url, kind, agents=count)
            if new_pins(server) - before < load.accepted:
                raise RuntimeError("fewer pins were made than were counted")
            return load

    for kind in ("pin", "batch"):
        compare({f"{kind}, {count:,} agent(s)": partial(spread, kind, count) for count in (1, AGENTS)})


def console() -> None:
    """The requests of each page, all at once as the browser sends them; the slowest of five tries."""
    with pinion(1) as [server], ThreadPoolExecutor() as pool:
        populate(server.url, AGENTS)
        ours, agent = "/host/pinion", "/host/pinion/agents/support"
        call(f"{server.url}{agent}/rollouts", {"version": "2.0.0", "steps": [{"percent": 10, "holdMs": 3_600_000}]})
        fill(server, 500_000, AGENTS)
        fill(server, 1_000_000)
        run = call(f"{server.url}/v1/runs?limit=1")["runs"][0]["runId"]
        history = "/v1/runs?agentId=support&workflowId=pinion-deployment"
        pages = {
            "agents": [f"{ours}/overview"],
            "agents, searched": [f"{ours}/overview?search=99"],
            "agent": [f"{agent}/health", f"{agent}/rollouts", history, f"{ours}/incidents?agentId=support&open=true"],
            "rollout": [f"{agent}/rollouts/current", f"{agent}/rollouts/current/trend"],
            "runs": ["/v1/runs"],
            "runs of a quiet agent": ["/v1/runs?agentId=support-77"],
            "runs, none of which matches": ["/v1/runs?agentId=support&status=failed"],
            "run": [
                f"{ours}/runs/{run}/explain",
                *(f"/v1/runs/{run}{end}" for end in ("", "/events/poll", "/ancestry")),
            ],
            "approvals": [f"{ours}/approvals", "/v1/runs?status=waiting-approval"],
            "audit, none of which matches": [f"{ours}/audit?principal=nobody"],
            "cluster": [f"{ours}/cluster"],
        }

        def took(paths: list[str]) -> float:
            started = time.monotonic()
            list(pool.map(call, (server.url + path for path in paths)))
            return 1_000 * (time.monotonic() - started)

        print(f"{AGENTS:,} agents, {new_pins(server):,} runs")
        for page, paths in pages.items():
            print(f"{page}: {max(took(paths) for _ in range(5)):.0f} ms")


def waiting() -> None:
    with pinion(1) as [server]:
        put_workflow(server.url, {"typeId": "core.approvalGate", "config": {"timeoutMs": 86_400_000}})
        before, made = server.megabytes("VmRSS"), 0
        while made < 100_000:
            made += require_accepted(wrk(server.url, "run", 1)).accepted
        print(f"{made:,} waiting runs added {server.megabytes('VmRSS') - before:.0f} MB")
