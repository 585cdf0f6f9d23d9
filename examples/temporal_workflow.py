"""A Temporal workflow that takes its agent's version from Pinion, and tells Pinion how it went."""

import argparse
import asyncio
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import timedelta

from temporalio import activity, workflow
from temporalio.client import Client, WorkflowFailureError
from temporalio.common import RetryPolicy
from temporalio.exceptions import ActivityError
from temporalio.worker import Worker

with workflow.unsafe.imports_passed_through():
    from calls import ask, endpoint, pinion

QUEUE = "support"
TIMEOUT = timedelta(seconds=30)
RETRIES = RetryPolicy(maximum_attempts=5, non_retryable_error_types=["Refused"])


@dataclass
class Pin:
    run_id: str
    version: str


@dataclass
class Activities:
    endpoints: dict[str, str]

    @activity.defn
    def pin(self, agent: str, run_key: str) -> Pin:
        [pin] = pinion("pins", [{"agent": agent, "runKey": run_key}])
        return Pin(pin["runId"], pin["version"])

    @activity.defn
    def ask(self, pin: Pin, text: str) -> str:
        return ask(self.endpoints, pin.version, pin.run_id, text)

    @activity.defn
    def report(self, pin: Pin, status: str) -> None:
        pinion("outcomes", [{"runId": pin.run_id, "status": status}])


@workflow.defn
class Support:
    @workflow.run
    async def run(self, agent: str, text: str) -> str:
        # The workflow's id is the run key, so a retry or a reset gets the same version, even after a rollback.
        run_key = workflow.info().workflow_id
        pin = await workflow.execute_activity_method(
            Activities.pin, args=[agent, run_key], start_to_close_timeout=TIMEOUT, retry_policy=RETRIES
        )
        try:
            answer = await workflow.execute_activity_method(
                Activities.ask, args=[pin, text], start_to_close_timeout=TIMEOUT, retry_policy=RETRIES
            )
        except ActivityError:
            await self.report(pin, "failed")
            raise
        await self.report(pin, "completed")
        return f"{pin.version}: {answer}"

    async def report(self, pin: Pin, status: str) -> None:
        await workflow.execute_activity_method(
            Activities.report, args=[pin, status], start_to_close_timeout=TIMEOUT, retry_policy=RETRIES
        )


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("agent")
    parser.add_argument("endpoints", nargs="+", type=endpoint, metavar="VERSION=URL")
    parser.add_argument("--id", required=True, help="the workflow's id, such as order-1042")
    parser.add_argument("--text", default="Where is my order?")
    options = parser.parse_args()

    client = await Client.connect(os.environ.get("TEMPORAL_ADDRESS", "127.0.0.1:7233"))
    activities = Activities(dict(options.endpoints))
    with ThreadPoolExecutor(8) as threads:
        async with Worker(
            client,
            task_queue=QUEUE,
            workflows=[Support],
            activities=[activities.pin, activities.ask, activities.report],
            activity_executor=threads,
            max_concurrent_activities=8,
        ):
            arguments = [options.agent, options.text]
            print(await client.execute_workflow(Support.run, args=arguments, id=options.id, task_queue=QUEUE))


if __name__ == "__main__":
    try:
        asyncio.run(main())
    except WorkflowFailureError as error:
        raise SystemExit(f"the workflow failed: {error.cause.__cause__ or error.cause}") from None
