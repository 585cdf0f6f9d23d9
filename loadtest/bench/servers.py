"""Starts Pinion and its peers on loopback, each in a temporary folder, and stops them again."""

import json
import os
import socket
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

KEY = "the-admin-key-of-the-benchmark"
ROOT = Path(__file__).parents[2]
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "pinion-bench"
PINION = Path(os.environ.get("PINION_BINARY", ROOT / "target/release/pinion"))
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def free_address() -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def call(url: str, body: object = None, method: str | None = None) -> Any:
    data = None if body is None else json.dumps(body).encode()
    headers = {"Content-Type": "application/json"} | ({} if "/v3/" in url else {"Authorization": f"Bearer {KEY}"})
    with DIRECT.open(urllib.request.Request(url, data, headers, method=method), timeout=30) as answer:
        return json.load(answer)


def until(works: Callable[[], object], seconds: float = 45) -> float:
    """Returns how long it took for `works` to give something."""
    started = time.monotonic()
    while time.monotonic() - started < seconds:
        with suppress(OSError):
            if works():
                return time.monotonic() - started
        time.sleep(0.01)
    raise TimeoutError(f"nothing after {seconds} s")


@dataclass
class Server:
    url: str
    command: list[str]
    folder: Path
    variables: Mapping[str, str]

    def start(self) -> None:
        secrets = {"PINION_ADMIN_KEY": KEY, "PINION_CLUSTER_SECRET": KEY}
        with (self.folder / "output").open("a") as log:
            self.process = subprocess.Popen(
                self.command, env={**os.environ, **secrets, **self.variables}, stdout=log, stderr=log
            )

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def processor_seconds(self) -> float:
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rsplit(")", 1)[1].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def disk_bytes(self, pattern: str = "*") -> int:
        total = 0
        for file in self.folder.rglob(pattern):
            with suppress(FileNotFoundError):
                total += file.stat().st_blocks * 512
        return total

    def megabytes(self, field: str) -> float:
        """`VmRSS` is the memory in use, and `VmHWM` the most that ever was."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split(f"{field}:")[1].split()[0]) * 1024 / 1e6


@contextmanager
def running(url: str, command: Callable[[Path], list[str]], **variables: str) -> Iterator[Server]:
    with tempfile.TemporaryDirectory() as folder:
        server = Server(url, command(Path(folder)), Path(folder), variables)
        server.start()
        try:
            yield server
        finally:
            server.kill()


@contextmanager
def pinion(nodes: int, *arguments: str, **variables: str) -> Iterator[list[Server]]:
    """This checkout's binary. The first node leads."""
    with cluster_of(PINION, nodes, *arguments, **variables) as servers:
        yield servers


def pinion_node(binary: Path, *arguments: str, **variables: str) -> AbstractContextManager[Server]:
    listen = free_address()
    command = [str(binary), "serve", "--listen", listen, *arguments]
    return running(f"http://{listen}", lambda folder: [*command, "--data", str(folder / "data")], **variables)


@contextmanager
def cluster_of(binary: Path, nodes: int, *arguments: str, **variables: str) -> Iterator[list[Server]]:
    first = free_address()

    def node(index: int) -> Any:
        peer = ["--peer-listen", free_address(), "--join", first] if index else ["--peer-listen", first, "--bootstrap"]
        return pinion_node(binary, *peer, *arguments, **variables)

    with ExitStack() as stack:
        servers = []
        for index in range(nodes):
            servers.append(stack.enter_context(node(index)))
            until(lambda: call(f"{servers[-1].url}/readyz"))
        yield servers


def deploy(url: str, version: str, percent: int, endpoint: str | None = None, protocol: str = "http") -> None:
    agent = f"{url}/host/pinion/agents/support"
    call(f"{agent}/versions", {"version": version, "endpoint": endpoint and {"url": endpoint, "protocol": protocol}})
    move = {"version": version, "transition": "promote", "toState": "active", "canaryPercent": percent}
    call(f"{agent}/transitions", move)


@contextmanager
def etcd(nodes: int) -> Iterator[Server]:
    """Gives the leader."""
    peers = [f"http://{free_address()}" for _ in range(nodes)]
    cluster = ",".join(f"n{index}={peer}" for index, peer in enumerate(peers))

    def node(index: int) -> Any:
        url = f"http://{free_address()}"
        command = ["etcd", f"--name=n{index}", f"--initial-cluster={cluster}"]
        command += [f"--{flag}-urls={url}" for flag in ("listen-client", "advertise-client")]
        command += [f"--{flag}-urls={peers[index]}" for flag in ("listen-peer", "initial-advertise-peer")]
        return running(url, lambda folder: [*command, f"--data-dir={folder / 'data'}"])

    def leads(server: Server) -> bool:
        status = call(f"{server.url}/v3/maintenance/status", {})
        return bool(status.get("leader") == status["header"]["member_id"])

    with ExitStack() as stack:
        servers = [stack.enter_context(node(index)) for index in range(nodes)]
        until(lambda: any(map(leads, servers)))
        yield next(filter(leads, servers))


@contextmanager
def nginx(setup: str = "", answer: str = "{}", more: str = "") -> Iterator[str]:
    """It gives `answer` to everything that `more`, a part of its server's settings, does not take."""
    listen = free_address()

    def command(folder: Path) -> list[str]:
        paths = "".join(f"{kind}_temp_path {folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
        (folder / "conf").write_text(
            f"daemon off; master_process off; user root; pid {folder}/pid; events {{ worker_connections 4096; }} "
            f"http {{ {paths} access_log off; keepalive_requests 1000000; {setup} "
            f"server {{ listen {listen}; {more} location / {{ return 200 '{answer}'; }} }} }}"
        )
        return ["nginx", "-e", "stderr", "-c", str(folder / "conf")]

    with running(f"http://{listen}/", command) as server:
        until(lambda: call(server.url) is not None)
        yield server.url
