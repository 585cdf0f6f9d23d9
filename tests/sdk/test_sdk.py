"""The official OpenWOP SDK, unmodified, drives a three-node cluster through a follower.

Runs once for each major, with that major's `openwop-client` on the path. `.ci/run` shows how.
"""

import json
import queue
import sys
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.metadata import version
from pathlib import Path

import openwop_client as sdk
import pytest

sys.path.insert(0, str(Path(__file__).parents[2] / "loadtest/bench"))
from servers import KEY, call, deploy, pinion  # noqa: E402

V2 = version("openwop-client").startswith("2.")
RECEIVED = queue.Queue()


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        if self.path == "/hook":
            RECEIVED.put((self.headers, body))
        answer = json.dumps({"served": json.loads(body).get("version")}).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def outside():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture(scope="module")
def follower(outside):
    with pinion(3, "--webhook-networks", "127.0.0.1", "--min-free-disk", "1MiB") as servers:
        nodes = call(f"{servers[0].url}/host/pinion/cluster")["nodes"]
        url = next(node["url"] for node in nodes if node["role"] == "follower")
        deploy(url, "1.0.0", 100, outside)
        ask = {"id": "ask", "typeId": "core.identity", "agent": {"agentId": "support", "channel": "stable"}}
        gate = {"id": "gate", "typeId": "core.approvalGate"}
        child = {"id": "child", "typeId": "core.subWorkflow", "config": {"workflowId": "ask"}}
        edges = [{"sourceNodeId": "gate", "targetNodeId": "child"}]
        call(f"{url}/host/pinion/workflows/ask", {"nodes": [ask]}, "PUT")
        call(f"{url}/host/pinion/workflows/review", {"nodes": [gate, child], "edges": edges}, "PUT")
        yield url


@pytest.fixture
def client(follower):
    return sdk.OpenwopClient(follower, KEY)


def start(client, workflow, **options):
    return client.runs_create(sdk.CreateRunRequest(workflowId=workflow, **options)).runId


def log(client, run):
    return list(client.runs_events(run, stream_mode="debug"))


def pin_of(events):
    return next(event.payload["resolvedAgentVersion"] for event in events if "resolvedAgentVersion" in event.payload)


def test_discovery(client):
    found = client.discovery_capabilities()
    assert ("2.0" in found.protocolVersions and "replay" in found.families) if V2 else found.protocolVersion == "1.0"
    assert ("/runs" if V2 else "/v1/runs") in client.discovery_openapi()["paths"]
    assert client.workflows_get("ask")["id"] == "ask"


def test_create_is_idempotent_and_takes_typed_options(client):
    limit = {"run": {"recursionLimit": 5}} if V2 else {"recursionLimit": 5}
    request, key = sdk.CreateRunRequest(workflowId="ask", configurable=sdk.RunConfigurable(**limit)), str(uuid.uuid4())
    run = client.runs_create(request, idempotency_key=key).runId
    assert client.runs_create(request, idempotency_key=key).runId == run
    assert log(client, run)[-1].payload == {"outputs": {"served": "1.0.0"}}
    assert client.runs_get(run).status == "completed"
    with pytest.raises(sdk.WopError) as refusal:
        start(client, "unknown")
    assert refusal.value.status == 400


def test_stream_interrupt_and_ancestry(client):
    run, seen = start(client, "review"), []
    for event in client.runs_events(run):
        seen.append(event)
        if event.type == "node.suspended":
            assert client.runs_get(run).status == "waiting-approval"
            client.interrupts_resolve_by_run(run, "gate", sdk.ResolveInterruptRequest({"action": "accept"}))
    assert seen[-1].type == "run.completed"
    parent = client.runs_ancestry(seen[-1].payload["outputs"]["childRunId"]).parent
    assert (parent.runId, parent.cause) == (run, "core.subWorkflow")
    assert client.runs_ancestry(run).parent is None
    assert [event.sequence for event in client.runs_poll_events(run).events] == list(range(seen[-1].sequence + 1))


def test_tokens(client, follower):
    run = start(client, "review")
    token = call(f"{follower}/host/pinion/runs/{run.split('/')[-1]}/interrupts")["interrupts"][0]["token"]
    assert client.interrupts_inspect_by_token(token).kind == "approval"
    client.interrupts_resolve_by_token(token, sdk.ResolveInterruptRequest({"action": "reject"}))
    assert client.runs_get(run).error.code == "approval_rejected"


def test_pause_resume_and_cancel(client):
    first, second = start(client, "review"), start(client, "review")
    assert client.runs_pause(first).status == "paused"
    assert client.runs_resume(first).status == "running"
    assert client.runs_cancel(first).status == "cancelled"
    results = client.runs_bulk_cancel(sdk.BulkCancelRunsRequest(runIds=[second, "unknown"])).results
    assert [result.ok for result in results] == [True, False]
    assert log(client, second)[-1].type == "run.cancelled"


def test_agents_deployments_and_forks(client, follower, outside):
    def move(transition, **more):
        return client.agents_transition_deployment(
            "support", sdk.AgentDeploymentTransition("2.0.0", transition, **more)
        )

    assert [agent.agentId for agent in client.agents_list()] == [client.agents_get("support").agentId] == ["support"]
    call(f"{follower}/host/pinion/agents/support/versions", {"version": "2.0.0", "endpoint": {"url": outside}})
    assert [move("promote").state, move("promote").state] == ["test", "staged"]
    assert move("promote", channel="stable", canaryPercent=10.0).canaryPercent == 10
    move("adjust-canary", canaryPercent=100)
    run = start(client, "ask")
    assert pin_of(log(client, run)) == "2.0.0"
    assert pin_of(log(client, client.runs_fork(run, sdk.ForkRunRequest(mode="branch", fromSeq=0)).runId)) == "2.0.0"

    assert move("rollback").rollbackPointer == "1.0.0"
    assert [record.state for record in client.agents_list_deployments("support")] == ["active", "rolled-back"]
    replay = client.runs_fork(run, sdk.ForkRunRequest(mode="replay", fromSeq=0))
    assert (replay.sourceRunId, pin_of(log(client, replay.runId))) == (run, "2.0.0")
    assert pin_of(log(client, start(client, "ask"))) == "1.0.0"


def test_a_webhook_passes_the_sdks_own_check(client, outside):
    hook = client.webhooks_register(sdk.RegisterWebhookRequest(url=f"{outside}/hook", events=["run.completed"]))
    run = start(client, "ask")
    headers, body = RECEIVED.get(timeout=60)
    signed = headers["OpenWOP-Signature"], headers["OpenWOP-Timestamp"], body
    assert sdk.verify_webhook_signature(hook.secret, *signed).valid
    assert not sdk.verify_webhook_signature("another", *signed).valid
    assert json.loads(body)["runId"] == run
    client.webhooks_unregister(hook.subscriptionId, *([] if V2 else ["default"]))


if V2:

    def test_what_only_v2_has(client):
        run = start(client, "ask")
        log(client, run)
        assert client.runs_list(workflow_id="ask", limit=1).runs[0].runId == run
        assert [effect.state for effect in client.runs_effects(run).effects] == ["completed"]
        assert all(seam.guarded for seam in client.host_effect_seams().seams)


def test_an_eval_summary_and_the_audit_log(client, follower):
    task = {
        "taskId": "who",
        "input": {},
        "expected": {"kind": "golden", "match": {"strategy": "contains", "value": "1."}},
    }
    suite = {"suiteId": "acme.evals.sdk", "version": "1.0.0", "modes": ["golden"], "tasks": [task]}
    call(f"{follower}/host/pinion/eval-suites/acme.evals.sdk", suite, "PUT")
    body = {"mode": "eval", "evalSuiteRef": "acme.evals.sdk@1.0.0", "agentId": "support"}
    run = call(f"{follower}{'' if V2 else '/v1'}/runs", body)["runId"]
    log(client, run)
    summary = client.runs_eval_summary(run)
    assert (summary.passed, summary.aggregateScore, summary.tasks[0].taskId) == (True, 1, "who")
    verified = client.audit_verify(0, 10_000)
    assert verified.chainValid and verified.checkpoints and not verified.anomalies
