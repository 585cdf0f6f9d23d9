"""Worker Versioning, against Temporal's own development server."""

import asyncio
import dataclasses
import subprocess
import sys
from contextlib import AsyncExitStack
from datetime import timedelta

import pytest
from conftest import ROOT, output, until
from pinion import AsyncPinion
from pinion.temporal import PinionInterceptor, start_workflow, withdrawn
from servers import free_address, running
from temporalio.api.workflowservice.v1 import DescribeWorkerDeploymentRequest
from temporalio.client import Client, WorkflowFailureError
from temporalio.common import RetryPolicy, VersioningBehavior, WorkerDeploymentVersion
from temporalio.service import RPCError
from temporalio.testing import ActivityEnvironment
from temporalio.worker import Replayer, Worker, WorkerDeploymentConfig
from workflows import Bad, Good


@pytest.fixture
def temporal(monkeypatch):
    address = free_address()
    command = ["temporal", "server", "start-dev", "--ip", "127.0.0.1", "--port", address.split(":")[1], "--headless"]
    command += ["--dynamic-config-value", "frontend.enableServerVersionCheck=false"]
    describe = ["temporal", "operator", "namespace", "describe", "--namespace", "default", "--address", address]
    with running(address, lambda _: command, TEMPORAL_VERSION_CHECK_DISABLED="1"):
        until(lambda: subprocess.run(describe, capture_output=True).returncode == 0, 60)
        monkeypatch.setenv("TEMPORAL_ADDRESS", address)
        yield address


async def eventually(probe):
    async with asyncio.timeout(60):
        while not await probe():
            await asyncio.sleep(0.05)


async def knows_versions(client, count):
    try:
        request = DescribeWorkerDeploymentRequest(namespace="default", deployment_name="support")
        answer = await client.workflow_service.describe_worker_deployment(request)
    except RPCError:
        return False
    return len(answer.worker_deployment_info.version_summaries) == count


async def ending(handle):
    try:
        return await handle.result()
    except WorkflowFailureError as error:
        return str(error.cause)


def test_a_bad_worker_version_is_withdrawn_and_its_running_workflows_stay_on_it(host, temporal, caplog):
    host.call("/agents/support/versions", {"version": "2.0.0", "config": {"buildId": "build-2"}})
    host.call("/agents/support/transitions", {"version": "2.0.0", "transition": "promote", "toState": "staged"})
    host.call("/agents/support/rollouts", {"version": "2.0.0", "steps": [{"percent": 50}]})

    async def main():
        client = await Client.connect(temporal)
        async with AsyncPinion() as pinion, AsyncExitStack() as workers:
            for build, code in (("1.0.0", Good), ("build-2", Bad)):
                config = WorkerDeploymentConfig(
                    WorkerDeploymentVersion("support", build), True, VersioningBehavior.AUTO_UPGRADE
                )
                # With no cache, every task replays its workflow and then tears it down.
                options = {
                    "interceptors": [PinionInterceptor(pinion)],
                    "deployment_config": config,
                    "max_cached_workflows": 0,
                }
                await workers.enter_async_context(Worker(client, task_queue="orders", workflows=[code], **options))
            await eventually(lambda: knows_versions(client, 2))

            def start(id, mode, **options):
                return start_workflow(
                    pinion, client, "Support", mode, agent="support", id=id, task_queue="orders", **options
                )

            keys = [f"held-{number}" for number in range(40)]
            key = next(key for key in keys if host.pins([key])[0]["version"] == "2.0.0")
            held = await start(key, "hold")
            beating = await start("beating", "hold", deadline=4)
            host.call("/pins", {"pins": [{"agent": "support", "runKey": "silent", "deadlineMs": 5000}]})
            for number in range(300):
                if host.call("/agents/support/rollouts/current")["status"] != "running":
                    break
                await ending(await start(f"order-{number}", "answer"))
            rollout = host.call("/agents/support/rollouts/current")
            assert (rollout["status"], rollout["runs"]["canary"]["errors"][0]["message"]) == (
                "rolled-back",
                "it is broken",
            )
            assert "it is broken" not in str(rollout["runs"]["primary"])
            assert {await ending(await start(f"after-{number}", "answer")) for number in range(8)} == {"good"}

            await asyncio.to_thread(until, lambda: host.run("silent")["status"] == "failed")
            assert host.run(key)["status"] == host.run("beating")["status"] == "running"
            await beating.signal("go")
            activities = ActivityEnvironment()
            activities.info = dataclasses.replace(activities.info, workflow_id=key)
            assert await activities.run(withdrawn, pinion, "support")
            await held.signal("go")
            assert await held.result() == "bad, but finished"

            retries = RetryPolicy(initial_interval=timedelta(milliseconds=10), maximum_attempts=3)
            assert await (await start("retried", "flaky", retry_policy=retries)).result() == "good"
            assert await (await start("continued", "continue")).result() == "good"
            cancelled = await start("cancelled", "hold")
            await cancelled.cancel()
            await ending(cancelled)
            await Replayer(workflows=[Bad]).replay_workflow(await held.fetch_history())
        return key

    key = asyncio.run(main())
    statuses = [host.run(each)["status"] for each in (key, "retried", "continued", "cancelled")]
    assert statuses == ["completed", "completed", "completed", "failed"]
    assert "not reported" not in caplog.text


def test_the_example(host, temporal):
    example = sys.executable, str(ROOT / "examples/temporal_workflow.py")
    with running("", lambda _: [*example, "worker", "1.0.0"]) as worker:
        until(lambda: asyncio.run(is_polling(temporal)), 60)
        assert output(*example, "start", "order-1") == "1.0.0: Your order has shipped.\n"
        until(lambda: host.run("order-1")["status"] == "completed")
        assert (worker.folder / "output").read_text() == ""


async def is_polling(address):
    return await knows_versions(await Client.connect(address), 1)
