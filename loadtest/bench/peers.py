"""Pinion beside Restate, Redis, etcd, nginx and an earlier commit of its own."""

import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from earlier import both_binaries
from load import BATCH, Load, canary, compare, pins, pins_of, put_workflow, wrk
from redis_peer import redis_sets
from servers import CACHE, PINION, call, cluster_of, etcd, free_address, nginx, running, until

RESTATE = CACHE / "node_modules/@restatedev/restate-server-linux-x64/bin/restate-server"


def install() -> None:
    if not RESTATE.exists():
        packages = ["@restatedev/restate-server-linux-x64@1.7.12", "@restatedev/restate-sdk@1.17.2"]
        subprocess.run(["npm", "install", "--prefix", str(CACHE), "--ignore-scripts", *packages], check=True)


@contextmanager
def node_agent(kind: str) -> Iterator[str]:
    address = free_address()
    command = ["node", str(Path(__file__).with_name("agent.cjs")), kind, address.split(":")[1]]
    variables = {"NODE_PATH": str(CACHE / "node_modules"), "RESTATE_LOGGING": "ERROR"}
    with running(f"http://{address}/", lambda _: command, **variables) as server:
        until(lambda: "ready" in (server.folder / "output").read_text())
        yield server.url


def restate(kind: str) -> Load:
    """On its default ports, which are free in our namespace."""

    def command(folder: Path) -> list[str]:
        return [str(RESTATE), "--base-dir", str(folder / "data"), "--log-filter", "warn"]

    with node_agent("restate") as agent, running("http://127.0.0.1:8080", command) as server:
        until(lambda: call("http://127.0.0.1:9070/deployments", {"uri": agent}))
        # Its partitions come up one by one.
        until(lambda: all(call(f"{server.url}/support/answer", {}) == {} for _ in range(200)))
        wrk(server.url, kind, 1)
        return wrk(server.url, kind)


def etcd_puts(nodes: int) -> Load:
    with etcd(nodes) as leader:
        return wrk(leader.url, "put")


def draws() -> Load:
    with nginx("split_clients $request_id $version { 10% 2; * 1; }", "$version") as url:
        return wrk(url, "pin")


def runs(binary: Path, kind: str) -> Load:
    """The time includes that which the last runs need to end."""
    with node_agent("pinion") as agent, cluster_of(binary, 1) as [server]:
        canary(server.url, agent)
        put_workflow(server.url, {"typeId": "core.identity", "agent": {"agentId": "support", "channel": "stable"}})
        wrk(server.url, kind, 1)
        load = wrk(server.url, kind)
        listed = f"{server.url}/v1/runs?limit=200"
        load.seconds += until(lambda: all(run["status"] != "running" for run in call(listed)["runs"]))
        if call(f"{listed}&status=failed")["runs"] or call(f"{listed}&status=running")["runs"]:
            raise RuntimeError("a run failed or did not end")
        return load


def pinions(kind: str) -> dict[str, partial[Load]]:
    return {f"Pinion, {name}": partial(pins_of, binary, 1, 0, kind) for name, binary in both_binaries().items()}


def starts() -> None:
    """One request for each."""
    others: dict[str, Callable[[], Load]] = {
        "nginx, a draw with nothing stored": draws,
        "Redis, SET NX": partial(redis_sets, 1),
        "etcd, puts": partial(etcd_puts, 1),
        "Restate, durable starts": partial(restate, "send"),
    }
    compare({**others, **pinions("pin")})


def batches() -> None:
    redis = {f"Redis, pipelines of {BATCH}": partial(redis_sets, BATCH)}
    compare({**redis, **pinions("batch"), "the same in MessagePack": partial(pins, 1, 0, "packed")})


def calls() -> None:
    works = {"Restate, whole calls": partial(restate, "call")}
    works |= {f"/invoke, {name}": partial(runs, binary, "invoke") for name, binary in both_binaries().items()}
    compare({**works, "one-agent workflow runs": partial(runs, PINION, "run")})


def three_nodes() -> None:
    compare(
        {
            "three etcd nodes, puts": partial(etcd_puts, 3),
            "three Pinion nodes, single pins": partial(pins, 3, 0, "pin"),
            "the same through a follower": partial(pins, 3, 1, "pin"),
        }
    )
