"""One tenant does its worst within the limits while another pins and rolls back; and how costs grow with size."""

import json
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from http.client import HTTPConnection, HTTPException
from statistics import median
from typing import Any

from load import ROUNDS, SECONDS, canary, wrk
from servers import KEY, Server, call, free_address, nginx, pinion, running, until

TEXT = "a" * 4_000_000
MANIFEST = {"persona": "Helper", "modelClass": "general", "systemPrompt": "Be brief."}


def encoded(body: object) -> bytes:
    return body if isinstance(body, bytes) else json.dumps(body, separators=(",", ":")).encode()


def ask(server: Server, line: str, body: object = None, key: str = KEY) -> tuple[int, Any]:
    """One request on a connection of its own. The status is 0 if there was no answer."""
    connection = HTTPConnection(server.url.removeprefix("http://"), timeout=300)
    try:
        method, path = line.split()
        connection.request(method, path, None if body is None else encoded(body), {"Authorization": f"Bearer {key}"})
        answer = connection.getresponse()
        text = answer.read()
        return answer.status, json.loads(text) if 0 < len(text) < 100_000 else None
    except (OSError, HTTPException):
        return 0, None
    finally:
        connection.close()


def must(server: Server, line: str, body: object = None, key: str = KEY) -> Any:
    status, answer = ask(server, line, body, key)
    if not 200 <= status < 300:
        raise RuntimeError(f"{line}: {status} {answer}")
    return answer


def begin(server: Server, line: str, rest: str = "\r\n") -> socket.socket:
    """Sends the start of a request, and reads nothing."""
    host, port = server.url.removeprefix("http://").split(":")
    connection = socket.socket()
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    connection.connect((host, int(port)))
    with suppress(OSError):
        connection.sendall(f"{line} HTTP/1.1\r\nHost: pinion\r\nAuthorization: Bearer {KEY}\r\n{rest}".encode())
    return connection


def deploy(server: Server, agent: str, version: str, percent: int, url: str | None = None, key: str = KEY) -> None:
    path = f"/host/pinion/agents/{agent}"
    must(server, f"POST {path}/versions", {"version": version, "endpoint": url and {"url": url}}, key)
    move = {"version": version, "transition": "promote", "toState": "active", "canaryPercent": percent}
    must(server, f"POST {path}/transitions", move, key)


def put(server: Server, workflow: str, nodes: list[dict[str, Any]], edges: list[dict[str, Any]]) -> None:
    must(server, f"PUT /host/pinion/workflows/{workflow}", {"nodes": nodes, "edges": edges})


def calling(agent: str, node: str = "only") -> dict[str, Any]:
    return {"id": node, "typeId": "core.identity", "agent": {"agentId": agent}}


def rows(workflow: str, count: int) -> bytes:
    return encoded({"workflowId": workflow, "inputs": {"t": [{"a": 1}] * count}})


def versions(count: int) -> bytes:
    return encoded({"agents": [{"id": "many", "versions": [{"version": f"1.{n}.0"} for n in range(count)]}]})


def agents(count: int) -> bytes:
    items = [{"kind": "agent", "ref": str(n), "payload": {"agentId": f"a-{n}", **MANIFEST}} for n in range(count)]
    return encoded({"bundle": {"bundleVersion": "1", "source": {"origin": "bench"}, "items": items}})


@contextmanager
def large_answers() -> Iterator[str]:
    """An agent that answers 4 MB."""
    listen = free_address()
    host, port = listen.split(":")
    script = "const text = Buffer.from(JSON.stringify('a'.repeat(4e6)));" + (
        f"http.createServer((q, a) => q.resume().on('end', () => a.end(text))).listen({port}, '{host}', 4096)"
    )
    with running(f"http://{listen}/", lambda _: ["node", "-e", script]) as server:
        until(lambda: call(server.url, {}))
        yield server.url


class Bystander:
    """Another tenant, which pins one run after another, and rolls a canary back twice a second."""

    def __init__(self, server: Server) -> None:
        self.server = server
        self.key = must(server, "POST /host/pinion/keys", {"tenant": "b", "principal": "b", "roles": ["admin"]})["key"]
        deploy(server, "support", "1.0.0", 100, key=self.key)

    def pin_until(self, stop: threading.Event) -> str:
        times, failures = [], []
        while not stop.wait(0.005):
            body, started = {"pins": [{"agent": "support", "runKey": str(time.time_ns())}]}, time.monotonic()
            status, answer = ask(self.server, "POST /host/pinion/pins", body, self.key)
            times.append(time.monotonic() - started)
            if status != 200 or "version" not in answer["pins"][0]:
                failures.append(f"\n    after {times[-1]:.2f} s: {status} {answer}")
        speed = f"median {median(times):.3f} s, slowest {max(times):.2f} s"
        return f"{len(failures)} of {len(times):,} pins failed, {speed}{''.join(failures[:3])}"

    def roll_back_until(self, stop: threading.Event) -> str:
        times, failed = [], 0
        while not stop.wait(0.5):
            move = {"version": f"2.{time.time_ns()}.0", "transition": "rollback"}
            try:
                deploy(self.server, "support", move["version"], 10, key=self.key)
                started = time.monotonic()
                must(self.server, "POST /v1/agents/support/deployments", move, self.key)
                times.append(time.monotonic() - started)
            except RuntimeError:
                failed += 1
        return f"{failed} releases failed; {len(times)} rollbacks, median {median(times):.2f} s, slowest {max(times):.2f} s"

    @contextmanager
    def watching(self, phase: str) -> Iterator[None]:
        stop, started = threading.Event(), time.monotonic()
        with ThreadPoolExecutor() as pool:
            reports = [pool.submit(work, stop) for work in (self.pin_until, self.roll_back_until)]
            try:
                yield
            finally:
                stop.set()
        print(f"{phase}, {time.monotonic() - started:.0f} s: peak memory {self.server.megabytes('VmHWM'):.0f} MB")
        print("".join(f"  the other tenant: {report.result()}\n" for report in reports), end="", flush=True)


def abuses(server: Server, held: ExitStack) -> dict[str, Callable[[], list[int]]]:
    """Each returns the statuses that it got. What is to stay open afterwards goes into `held`."""
    regex = {"type": "regex", "left": "variables.text", "right": "[a-z]{300}!"}
    nodes = [{"id": name, "typeId": "core.noop"} for name in "ab"]
    put(server, "match", nodes, [{"sourceNodeId": "a", "targetNodeId": "b", "condition": regex}])
    put(server, "gate", [{"id": "gate", "typeId": "core.approvalGate"}], [])
    put(server, "large", [calling("large")], [])
    small, large = (
        must(server, "POST /v1/runs", {"workflowId": "gate", "inputs": {"t": t}})["runId"] for t in ("", TEXT)
    )
    patterns = {f"p{n}": {"pattern": rf"^\p{{L}}{{1,100}}x{n}$"} for n in range(800)}

    def sending(line: str, body: object, times: int = 1, at_once: int = 4) -> Callable[[], list[int]]:
        text = encoded(body)

        def insist(_: int) -> int:
            while (status := ask(server, line, text)[0]) in (429, 503):
                time.sleep(1)
            return status

        def send() -> list[int]:
            with ThreadPoolExecutor(at_once) as pool:
                return list(pool.map(insist, range(times)))

        return send

    def opening(line: str, times: int, rest: str = "\r\n") -> Callable[[], list[int]]:
        def open_all() -> list[int]:
            for _ in range(times):
                held.enter_context(begin(server, line, rest))
            return []

        return open_all

    def batches() -> list[int]:
        load = wrk(server.url, "bulk", 4 * SECONDS, 16)
        return [200] * load.accepted + [429] * load.refused

    return {
        "490,000 values in a run's inputs": sending("POST /v1/runs", rows("gate", 490_000), 4),
        "calls that are answered 4 MB": sending("POST /v1/runs", {"workflowId": "large"}, 500),
        "800 patterns in a schema": sending(
            "POST /host/pinion/agents/strict/versions", {"version": "1.0.0", "inputSchema": {"properties": patterns}}, 2
        ),
        "a costly condition": sending("POST /v1/runs", {"workflowId": "match", "inputs": {"text": TEXT}}, 3),
        "5,000 versions": sending("POST /host/pinion/apply", versions(5_000)),
        "100,000 agents": sending("POST /import", agents(100_000)),
        "batches of 10,000 pins": batches,
        "unread streams": opening(f"GET /v1/runs/{large}/events", 400),
        "stalled uploads": opening("POST /host/pinion/outcomes", 8, f"Content-Length: 4100000\r\n\r\n{TEXT}"),
        "streams": opening(f"GET /v1/runs/{small}/events", 16_400),
    }


def has_open_runs(server: Server, agent: str) -> bool:
    status, answer = ask(server, f"GET /host/pinion/agents/{agent}")
    return status != 200 or any(version["openRuns"] for version in answer["versions"])


def neighbours() -> None:
    with pinion(1) as [server], large_answers() as large, socket.create_server(("127.0.0.1", 0)) as hung:
        canary(server.url)
        deploy(server, "large", "1.0.0", 100, large)
        deploy(server, "hung", "1.0.0", 100, f"http://127.0.0.1:{hung.getsockname()[1]}/")
        put(server, "bench", [calling("hung")], [])
        bystander, runs = Bystander(server), 0
        with bystander.watching("runs for an agent that hangs"):
            while runs < 190_000 and (accepted := wrk(server.url, "run", connections=64).accepted):
                runs += accepted
            print(f"{runs:,} runs wait")
        with ExitStack() as held:
            works = abuses(server, held)
            with bystander.watching("all at once"), ThreadPoolExecutor(len(works)) as pool:
                for name, result in {name: pool.submit(work) for name, work in works.items()}.items():
                    if statuses := result.result():
                        print(f"{name}: {dict(Counter(statuses))}")
                # So that the next start has as many calls to recover as the first had to make.
                works["calls that are answered 4 MB"]()
            server.kill()
        server.start()
        print(f"ready {until(lambda: call(f'{server.url}/readyz')):.1f} s after a kill")
        with bystander.watching("until the recovered calls are answered"):
            until(lambda: time.sleep(1) or not has_open_runs(server, "large"), 600)  # type: ignore[func-returns-value]


def tenfold() -> None:
    """One request of a usual size and one of ten times that, each on a fresh server."""

    def body(server: Server, count: int) -> Callable[[], object]:
        put(server, "gate", [{"id": "gate", "typeId": "core.approvalGate"}], [])
        text = rows("gate", count)
        return lambda: must(server, "POST /v1/runs", text)

    def sending(line: str, make: Callable[[int], bytes]) -> Callable[[Server, int], Callable[[], object]]:
        return lambda server, count: (lambda text: lambda: must(server, line, text))(make(count))

    def chain(server: Server, count: int) -> Callable[[], object]:
        deploy(server, "quick", "1.0.0", 100, agent)
        edges = [{"sourceNodeId": f"n{n - 1}", "targetNodeId": f"n{n}"} for n in range(1, count)]

        def run() -> None:
            put(server, "chain", [calling("quick", f"n{n}") for n in range(count)], edges)
            run = must(server, "POST /v1/runs", {"workflowId": "chain"})["runId"]
            connection = HTTPConnection(server.url.removeprefix("http://"))
            connection.request(
                "GET", f"/v1/runs/{run}/events?streamMode=messages", None, {"Authorization": f"Bearer {KEY}"}
            )
            connection.getresponse().read()

        return run

    def once(prepare: Callable[[Server, int], Callable[[], object]], count: int) -> tuple[float, float]:
        with pinion(1) as [server]:
            work = prepare(server, count)
            before, started = server.megabytes("VmRSS"), time.monotonic()
            work()
            return time.monotonic() - started, server.megabytes("VmHWM") - before

    cases = {
        "values in a body": (body, 49_000),
        "versions in an apply": (sending("POST /host/pinion/apply", versions), 500),
        "agents in an import": (sending("POST /import", agents), 10_000),
        "agent nodes in a chain": (chain, 20),
        "agent nodes in a long chain": (chain, 100),
    }
    with nginx() as agent:
        for name, (prepare, count) in cases.items():
            rounds = [(*once(prepare, count), *once(prepare, 10 * count)) for _ in range(ROUNDS)]
            seconds, memory, more_seconds, more_memory = map(median, zip(*rounds, strict=True))
            print(f"{count:,} and {10 * count:,} {name}:", end=" ")
            print(f"{seconds:.3f} and {more_seconds:.3f} s, {more_seconds / seconds:.1f}x;", end=" ")
            print(f"{memory:.0f} and {more_memory:.0f} MB more, {more_memory / memory:.1f}x", flush=True)
