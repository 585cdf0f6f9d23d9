"""Two real LangGraph servers, each with its own threads, as two versions of one agent."""

import json
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from langgraph_sdk import get_sync_client
from servers import DIRECT, free_address, running, until

GRAPH = """
import operator, os
from typing import Annotated, TypedDict
from langgraph.graph import START, StateGraph

class State(TypedDict):
    said: Annotated[list[str], operator.add]

def answer(state):
    if state["said"][-1] == "fail":
        raise ValueError("it was asked to")
    return {"said": [os.environ["VERSION"]]}

graph = StateGraph(State).add_node(answer).add_edge(START, "answer").compile()
"""
VERSIONS = ("1.0.0", "2.0.0")
NO_CALLS_HOME = {"LANGGRAPH_CLI_NO_ANALYTICS": "1", "LANGGRAPH_NO_VERSION_CHECK": "true", "LANGSMITH_TRACING": "false"}


def langgraph(version):
    host, port = free_address().split(":")

    def command(folder):
        (folder / "graph.py").write_text(GRAPH)
        (folder / "langgraph.json").write_text(json.dumps({"dependencies": ["."], "graphs": {"g": "./graph.py:graph"}}))
        options = ["--no-browser", "--no-reload", "--host", host, "--port", port, "--n-jobs-per-worker", "10"]
        return ["env", "-C", str(folder), str(Path(sys.executable).with_name("langgraph")), "dev", *options]

    return running(f"http://{host}:{port}", command, VERSION=version, **NO_CALLS_HOME)


@pytest.fixture(scope="module")
def client(host):
    with ExitStack() as stack:
        servers = [stack.enter_context(langgraph(version)) for version in VERSIONS]
        for server, version, percent in zip(servers, VERSIONS, (100, 50), strict=True):
            until(lambda server=server: DIRECT.open(f"{server.url}/ok").close() is None, 180)
            base = host.deploy("graph", version, percent, server.url)
        yield get_sync_client(url=base, api_key=host.key)


def test_each_thread_stays_on_one_version(host, client):
    # Threads are drawn at random, so make them until each server has some.
    threads = {version: [] for version in VERSIONS}
    while min(map(len, threads.values())) < 2:
        thread = client.threads.create()["thread_id"]
        threads[client.runs.wait(thread, "g", input={"said": ["one"]})["said"][-1]].append(thread)

    for version, percent in zip(VERSIONS, (99, 0), strict=True):
        host.move("graph", "2.0.0", percent)
        for thread in threads[version][:2]:
            parts = list(client.runs.stream(thread, "g", input={"said": ["two"]}, stream_mode="values"))
            assert parts[-1].data["said"][-1] == version
            run = client.runs.create(thread, "g", input={"said": ["three"]})
            client.runs.join(thread, run["run_id"])
            said = client.threads.get_state(thread)["values"]["said"]
            assert said == ["one", version, "two", version, "three", version]
    runs = host.runs("graph")
    assert [run["status"] for run in runs] == ["completed"] * (sum(map(len, threads.values())) + 8)


def test_a_failure_inside_an_answer_fails_the_run(host, client):
    parts = list(client.runs.stream(client.threads.create()["thread_id"], "g", input={"said": ["fail"]}))
    assert parts[-1].event == "error"
    with pytest.raises(Exception, match="ValueError"):
        client.runs.wait(None, "g", input={"said": ["fail"]})
    assert [run["error"]["code"] for run in host.runs("graph")[:2]] == ["agent_failed"] * 2
