"""Official SDKs and servers, unmodified, with the proxy between them."""

import sys
import threading
from pathlib import Path

import pytest
from provider import Handler, Server

sys.path.insert(0, str(Path(__file__).parents[2] / "loadtest/bench"))
from servers import KEY, call, pinion  # noqa: E402


class Host:
    key = KEY

    def __init__(self, url):
        self.url = url

    def deploy(self, agent, version, percent, url):
        """Returns the agent's base URL at the proxy."""
        path = f"{self.url}/host/pinion/agents/{agent}"
        call(f"{path}/versions", {"version": version, "endpoint": {"url": url, "protocol": "proxy"}})
        self.move(agent, version, percent, transition="promote", toState="active")
        return f"{self.url}/host/pinion/proxy/{agent}"

    def move(self, agent, version, percent, **move):
        move = {"version": version, "transition": "adjust-canary", "canaryPercent": percent, **move}
        call(f"{self.url}/host/pinion/agents/{agent}/transitions", move)

    def runs(self, agent):
        """Newest first."""
        runs = call(f"{self.url}/v1/runs?agentId={agent}&workflowId=pinion-pin&limit=200")["runs"]
        return [call(f"{self.url}/host/pinion/runs/{run['runId']}") for run in runs]


@pytest.fixture(scope="session")
def host():
    with pinion(1, "--min-free-disk", "1MiB", "--seed", "1") as [server]:
        yield Host(server.url)


@pytest.fixture(scope="session")
def provider():
    with Server(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
