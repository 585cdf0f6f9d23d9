"""Pinion's proxy beside nginx's and LiteLLM's, all in front of the same upstream."""

import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from statistics import median

from load import ROUNDS, Load, compare, new_pins, wrk
from servers import CACHE, KEY, Server, call, deploy, free_address, nginx, pinion, running, until

LITELLM = CACHE / "litellm"
CHAT = str(Path(__file__).with_name("chat.cjs"))
BASE = "/host/pinion/proxy/support"
STREAMS = 5_000
COMPLETION = {
    "id": "1",
    "object": "chat.completion",
    "created": 1,
    "model": "bench",
    "choices": [{"index": 0, "message": {"role": "assistant", "content": "Hello"}, "finish_reason": "stop"}],
    "usage": {"prompt_tokens": 1, "completion_tokens": 1, "total_tokens": 2},
}


def install_litellm() -> None:
    if not (LITELLM / "bin/litellm").exists():
        subprocess.run([sys.executable, "-m", "venv", LITELLM], check=True)
        subprocess.run([LITELLM / "bin/pip", "install", "--quiet", "litellm[proxy]==1.105.0"], check=True)


@contextmanager
def pinion_before(upstream: str) -> Iterator[Server]:
    with pinion(1) as [server]:
        for version, percent in (("1.0.0", 100), ("2.0.0", 10)):
            deploy(server.url, version, percent, upstream, "proxy")
        yield server


# Each of these three gives the base URL by which it reaches the upstream.
@contextmanager
def through_pinion(upstream: str) -> Iterator[str]:
    with pinion_before(upstream) as server:
        yield server.url + BASE


@contextmanager
def through_nginx(upstream: str) -> Iterator[str]:
    pool = f"upstream agent {{ server {upstream.split('/')[2]}; keepalive 512; keepalive_requests 1000000; }}"
    options = 'proxy_http_version 1.1; proxy_set_header Connection ""; proxy_buffering off;'
    with nginx(pool + options, more="location /v1 { proxy_pass http://agent; }") as url:
        yield f"{url}v1"


@contextmanager
def through_litellm(upstream: str) -> Iterator[str]:
    host, port = free_address().split(":")

    def command(folder: Path) -> list[str]:
        model = {
            "model_name": "bench",
            "litellm_params": {"model": "openai/bench", "api_base": upstream, "api_key": "-"},
        }
        (folder / "config.yaml").write_text(json.dumps({"model_list": [model]}))
        return [str(LITELLM / "bin/litellm"), "--config", str(folder / "config.yaml"), "--host", host, "--port", port]

    variables = {"LITELLM_LOCAL_MODEL_COST_MAP": "True", "LITELLM_LOG": "ERROR", "LITELLM_MASTER_KEY": KEY}
    with running(f"http://{host}:{port}", command, **variables) as server:
        until(lambda: call(f"{server.url}/health/liveliness"), 180)
        yield f"{server.url}/v1"


Through = Callable[[str], AbstractContextManager[str]]
PROXIES: dict[str, Through] = {"nginx": through_nginx, "Pinion": through_pinion, "LiteLLM": through_litellm}


def small_requests(upstream: str, name: str) -> Load:
    def measure(base: str) -> Load:
        wrk(f"{base}/chat/completions", "chat", 1, 16)
        return wrk(f"{base}/chat/completions", "chat")

    if name != "Pinion":
        with PROXIES[name](upstream) as base:
            return measure(base)
    with pinion_before(upstream) as server:
        load = measure(server.url + BASE)
        until(
            lambda: not any(each["openRuns"] for each in call(f"{server.url}/host/pinion/agents/support")["versions"])
        )
        if new_pins(server) < load.accepted:
            raise RuntimeError("fewer runs were pinned than were counted")
        return load


def chat(role: str, base: str, count: int) -> list[int]:
    said = subprocess.run(["node", CHAT, role, base, KEY, str(count)], check=True, stdout=subprocess.PIPE).stdout
    return list(map(int, said.split()))


def delays(upstream: str) -> None:
    def once(through: Through) -> list[int]:
        with through(upstream) as base:
            return chat("time", base, 30)

    ways: dict[str, Through] = {"no proxy": nullcontext, **PROXIES}
    rounds = [[once(through) for through in ways.values()] for _ in range(ROUNDS)]
    direct, *others = ([median(each) / 1e3 for each in zip(*way, strict=True)] for way in zip(*rounds, strict=True))
    print(f"with no proxy, the first byte takes {direct[0]:.2f} ms and a chunk {direct[1]:.2f} ms")
    for name, (first, later) in zip(PROXIES, others, strict=True):
        print(f"{name} adds {first - direct[0]:.2f} ms to the first byte, and {later - direct[1]:.2f} ms to a chunk")


def proxy() -> None:
    with nginx(answer=json.dumps(COMPLETION), more="default_type application/json;") as upstream:
        compare({f"small requests, {name}": partial(small_requests, upstream, name) for name in PROXIES})
    address = free_address()
    with running(f"http://{address}/", lambda _: ["node", CHAT, "serve", address.split(":")[1]]) as streaming:
        until(lambda: "ready" in (streaming.folder / "output").read_text())
        delays(streaming.url.rstrip("/"))
        with pinion_before(streaming.url) as server:
            [still_open] = chat("hold", server.url + BASE, STREAMS)
            print(f"{still_open:,} of {STREAMS:,} streams stayed open; peak memory {server.megabytes('VmHWM'):.0f} MB")
