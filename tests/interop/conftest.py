"""The official `mcp` and `a2a-sdk` packages, unmodified, as Pinion's clients and as its agents."""

import socket
import sys
import threading
from contextlib import ExitStack
from pathlib import Path

import pytest
import uvicorn

sys.path.insert(0, str(Path(__file__).parents[2] / "loadtest/bench"))
from servers import call, pinion, until  # noqa: E402


class Host:
    def __init__(self, url):
        self.url = url

    def deploy(self, agent, **endpoint):
        agent = f"{self.url}/host/pinion/agents/{agent}"
        call(f"{agent}/versions", {"version": "1.0.0", "endpoint": endpoint})
        move = {"version": "1.0.0", "transition": "promote", "toState": "active", "channel": "stable"}
        call(f"{agent}/transitions", move)

    def invoke(self, agent, given):
        return call(f"{self.url}/host/pinion/invoke", {"agent": agent, "input": given})

    def put(self, workflow, **node):
        call(f"{self.url}/host/pinion/workflows/{workflow}", {"nodes": [{"id": "only", **node}]}, "PUT")

    def start(self, workflow, **inputs):
        run = call(f"{self.url}/v1/runs", {"workflowId": workflow, "inputs": inputs})["runId"]
        return f"{self.url}/v1/runs/{run}"


@pytest.fixture(scope="module")
def host():
    with pinion(1, "--min-free-disk", "1MiB") as [server]:
        host = Host(server.url)
        host.put("echo", typeId="core.identity", inputs={"text": {"type": "variable", "variableName": "text"}})
        host.put("broken", typeId="core.fail", config={"message": "it broke"})
        host.put("slow", typeId="core.delay", config={"durationMs": 600_000})
        yield host


@pytest.fixture
def serve():
    """Serves the app that a function makes from its own URL."""
    with ExitStack() as stack:

        def start(make_app):
            listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            url = f"http://127.0.0.1:{listener.getsockname()[1]}"
            server = uvicorn.Server(uvicorn.Config(make_app(url), log_level="error", timeout_graceful_shutdown=1))
            thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
            thread.start()
            stack.callback(thread.join, 30)
            stack.callback(setattr, server, "should_exit", True)
            until(lambda: server.started)
            return url

        yield start
