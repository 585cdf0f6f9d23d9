"""Real servers, and the clients as their packages install them."""

import json
import shutil
import subprocess
import sys
import threading
import time
from collections import Counter
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import Request

import pytest

ROOT = Path(__file__).parents[2]
sys.path.insert(0, str(ROOT / "loadtest/bench"))
from servers import DIRECT, KEY, call, pinion, until  # noqa: E402

SMALL_DISK = ("--min-free-disk", "1MiB")


def output(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


class Cluster:
    def __init__(self, servers):
        self.servers = servers
        self.urls = ",".join(server.url for server in servers)

    def call(self, path, body=None):
        alive = next(server for server in self.servers if server.process.poll() is None)
        return call(f"{alive.url}/host/pinion{path}", body)

    def release(self, version, percent, **fields):
        self.call("/agents/support/versions", {"version": version, "config": {"model": f"model-{version}"}, **fields})
        move = {"version": version, "transition": "promote", "toState": "active", "canaryPercent": percent}
        self.call("/agents/support/transitions", move)

    def pins(self, keys):
        batches = (keys[start : start + 5000] for start in range(0, len(keys), 5000))
        requests = ({"pins": [{"agent": "support", "runKey": key} for key in batch]} for batch in batches)
        return [pin for request in requests for pin in self.call("/pins", request)["pins"]]

    def run(self, key):
        return self.call(f"/runs/{self.pins([key])[0]['runId']}")

    def tally(self):
        """Every pin that the cluster has, by id."""
        alive, found, cursor = self.servers[-1], {}, ""
        while cursor is not None:
            page = call(f"{alive.url}/v1/runs?workflowId=pinion-pin&limit=200{cursor}")
            found |= {run["runId"]: (run["agent"]["version"], run["status"]) for run in page["runs"]}
            cursor = page.get("nextCursor") and f"&cursor={page['nextCursor']}"
        return found

    def assert_each_ran_once(self, lines, count):
        """A line is a run's key, id, version and status, as the fleet saw them."""
        runs = [line.split() for line in lines]
        assert Counter(key for key, *_ in runs).most_common(1)[0][1] == 1 and len(runs) == count
        assert self.tally() == {id: (version, status) for _, id, version, status in runs}
        assert [pin["runId"] for pin in self.pins([key for key, *_ in runs])] == [id for _, id, *_ in runs]
        assert {version for _, _, version, _ in runs} == {"1.0.0", "2.0.0"}

    def stop(self):
        for server in self.servers:
            server.kill()

    def start(self):
        for server in self.servers:
            server.start()
        for server in self.servers:
            until(lambda url=server.url: call(f"{url}/readyz"))


@contextmanager
def serving(nodes, monkeypatch):
    with pinion(nodes, *SMALL_DISK) as servers:
        cluster = Cluster(servers)
        until(lambda: sum(node["voter"] for node in cluster.call("/cluster")["nodes"]) == nodes)
        monkeypatch.setenv("PINION_URL", cluster.urls)
        monkeypatch.setenv("PINION_KEY", KEY)
        cluster.release("1.0.0", 100)
        yield cluster


@pytest.fixture
def host(monkeypatch):
    """One node, on which 1.0.0 is stable."""
    with serving(1, monkeypatch) as cluster:
        yield cluster


@pytest.fixture
def three(monkeypatch):
    with serving(3, monkeypatch) as cluster:
        yield cluster


def through_the_leaders_death(cluster, command, **options):
    """Runs a fleet that prints a line for each run, and kills the leader a quarter of the way. Returns the lines."""
    cluster.release("2.0.0", 30)
    selves = [call(f"{server.url}/host/pinion/cluster") for server in cluster.servers]
    leader = next(server for server, me in zip(cluster.servers, selves, strict=True) if me["self"] == me["leader"])
    cluster.servers.sort(key=lambda server: server is not leader)
    # The pipe holds too few lines for the fleet to finish unread.
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options) as fleet:
        try:
            lines = [fleet.stdout.readline() for _ in range(5000)]
            leader.kill()
            lines += fleet.stdout.readlines()
            assert fleet.wait() == 0, "".join(lines[-30:])
        finally:
            fleet.kill()
    assert [line for line in lines if len(line.split()) != 4] == []
    return lines


@pytest.fixture
def relay(host, monkeypatch):
    """Stands before the node, and records requests. While `refusals` has any, each is sent as a 429's Retry-After."""

    class Relay(BaseHTTPRequestHandler):
        seen, refusals = [], []

        def do_GET(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0))) or None
            self.seen.append((time.monotonic(), self.path.removeprefix("/host/pinion"), body and json.loads(body)))
            if self.refusals:
                status, data = 429, b'{"error": "rate_limited", "message": "slow down"}'
            else:
                headers = {name: value for name, value in self.headers.items() if name.lower() != "host"}
                try:
                    answer = DIRECT.open(Request(host.urls + self.path, body, headers))
                except HTTPError as refusal:
                    answer = refusal
                status, data = answer.status, answer.read()
            self.send_response(status)
            if status == 429:
                self.send_header("Retry-After", self.refusals.pop())
            self.send_header("Content-Length", str(len(data)))
            self.end_headers()
            self.wfile.write(data)

        do_POST = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Relay) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("PINION_URL", f"http://127.0.0.1:{server.server_port}")
        yield Relay
        server.shutdown()


@pytest.fixture(scope="session")
def node_project(tmp_path_factory):
    """A folder outside the checkout, with the packed TypeScript client installed, and the scripts that use it."""
    folder = tmp_path_factory.mktemp("node")
    output("npm", "pack", "--pack-destination", folder, cwd=ROOT / "client/typescript")
    (folder / "package.json").write_text('{"type": "module"}')
    packages = *folder.glob("*.tgz"), ROOT / "node_modules/@opentelemetry/api"
    output("npm", "install", "--no-audit", "--no-fund", "--ignore-scripts", "--install-links", *packages, cwd=folder)
    shutil.copy(Path(__file__).with_name("cases.js"), folder)
    return folder
