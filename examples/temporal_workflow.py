"""Temporal workflows that start on the worker version which Pinion picks, and whose outcomes Pinion judges."""

import argparse
import asyncio
import os
from contextlib import suppress
from datetime import timedelta

from temporalio import activity, workflow
from temporalio.client import Client, WorkflowFailureError
from temporalio.common import VersioningBehavior, WorkerDeploymentVersion
from temporalio.service import RPCError
from temporalio.worker import Worker, WorkerDeploymentConfig

with workflow.unsafe.imports_passed_through():
    from agent import reply
    from pinion import AsyncPinion, PinionError
    from pinion.temporal import PinionInterceptor, start_workflow

AGENT = QUEUE = "support"


@workflow.defn(versioning_behavior=VersioningBehavior.PINNED)
class Support:
    @workflow.run
    async def run(self, text: str) -> str:
        return str(await workflow.execute_activity("answer", text, start_to_close_timeout=timedelta(seconds=30)))


async def work(pinion: AsyncPinion, client: Client, version: str) -> None:
    @activity.defn
    async def answer(text: str) -> str:
        return f"{version}: {reply(1 if version.startswith('1.') else 2, text)}"

    await Worker(
        client,
        task_queue=QUEUE,
        workflows=[Support],
        activities=[answer],
        deployment_config=WorkerDeploymentConfig(WorkerDeploymentVersion(AGENT, version), use_worker_versioning=True),
        interceptors=[PinionInterceptor(pinion)],
    ).run()


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("worker", help="run a worker of one version").add_argument("version")
    commands.add_parser("start", help="start a workflow, and print its result").add_argument("id")
    options = parser.parse_args()

    client = await Client.connect(os.environ.get("TEMPORAL_ADDRESS", "127.0.0.1:7233"))
    async with AsyncPinion() as pinion:
        if options.command == "worker":
            return await work(pinion, client, options.version)
        question = "Where is my order?"
        handle = await start_workflow(
            pinion, client, Support.run, question, agent=AGENT, id=options.id, task_queue=QUEUE
        )
        print(await handle.result())


if __name__ == "__main__":
    try:
        with suppress(KeyboardInterrupt):
            asyncio.run(main())
    except WorkflowFailureError as error:
        raise SystemExit(f"the workflow failed: {error.cause.__cause__ or error.cause}") from None
    except (PinionError, RPCError) as error:
        raise SystemExit(str(error)) from None
