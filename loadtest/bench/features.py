"""What features cost."""

import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from load import BATCH, ROUNDS, SECONDS, Load, canary, compare, new_pins, pins, wrk
from servers import CACHE, KEY, PINION, ROOT, call, free_address, nginx, pinion, until


def tracing() -> None:
    with nginx() as collector:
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


AMOUNTS = {"cost": 0.02, "tokens": 900, "steps": 4}


def fleet(judged: bool, batch: int, *, blocked: bool = False, amounts: bool = False, seconds: int = SECONDS) -> Load:
    """Pins, and the outcome of each, from `pinion load`. The rollout's hold time keeps it running."""
    with pinion(1) as [server]:
        canary(server.url)
        agent = f"{server.url}/host/pinion/agents/support"
        reported = AMOUNTS if amounts else {}
        if judged:
            plan = {"version": "2.0.0", "steps": [{"percent": 10, "holdMs": 3_600_000}]}
            guarded = {"metrics": [{"name": name, "maxRatio": 1.2} for name in reported]} if amounts else {}
            call(f"{agent}/rollouts", {**plan, **guarded})
        if blocked:
            call(f"{server.url}/host/pinion/pins", {"pins": [{"agent": "support", "runKey": "never-ends"}]})
        options = ["--duration", f"{seconds}s", "--batch", str(batch), "--fail", "0", "--json", "--key", KEY]
        options += [f"--metric={name}={mean}" for name, mean in reported.items()]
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
            case = f"judged {judged}, blocked {blocked}, amounts {amounts}"
            print(f"{case}: {report['pins']:,} runs, MB by quarter {', '.join(memory)}")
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


def amounts() -> None:
    for batch in (1, BATCH):
        compare(
            {
                f"pins and outcomes with three amounts, batches of {batch}": partial(fleet, False, batch, amounts=True),
                "the same under a rollout that judges them": partial(fleet, True, batch, amounts=True),
                "with no amounts and no rollout": partial(fleet, False, batch),
            }
        )
    for judged in (False, True):
        fleet(judged, BATCH, amounts=True, seconds=10 * SECONDS)


def install_client() -> None:
    subprocess.run([sys.executable, "-m", "venv", CACHE / "client"], check=True)
    subprocess.run([CACHE / "client/bin/pip", "install", "--quiet", "--editable", ROOT / "client/python"], check=True)


def client() -> None:
    def pinning(way: str, tasks: int) -> Load:
        with pinion(1) as [server]:
            canary(server.url)
            script = [str(CACHE / "client/bin/python"), str(ROOT / "loadtest/bench/python_client.py")]
            command = [*script, way, server.url, KEY, str(tasks), str(SECONDS)]
            count, seconds, p99_ms = map(float, subprocess.check_output(command).split())
            until(lambda: new_pins(server) == count, 5)
            return Load(int(count), 0, seconds, p99_ms)

    for tasks in (1, 16, 64):
        compare({f"{tasks} tasks, {way}": partial(pinning, way, tasks) for way in ("httpx", "AsyncPinion")})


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
