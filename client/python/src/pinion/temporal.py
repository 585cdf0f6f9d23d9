"""Starts Temporal workflows on the worker version that Pinion pins, and reports how they end.

It needs `pinion-client[temporal]`, and workers that use Worker Versioning. The pin is made before the workflow starts, and
the outcome is reported outside its history, so workflow code does not change and stays deterministic.
"""

import asyncio
from collections.abc import Callable
from typing import Any

from temporalio import activity, workflow
from temporalio.client import Client, WorkflowHandle
from temporalio.common import PinnedVersioningOverride, WorkerDeploymentVersion
from temporalio.exceptions import ApplicationError, is_cancelled_exception
from temporalio.worker import (
    ExecuteWorkflowInput,
    Interceptor,
    WorkflowInboundInterceptor,
    WorkflowInterceptorClassInput,
)

from . import _wire
from ._async import AsyncPinion
from ._outbox import LatePin, Outcome
from ._run import Run
from ._sync import Pinion

__all__ = ["PinionInterceptor", "pinned_to", "start_workflow", "withdrawn"]

MEMO = "pinion"
MOST_OPEN = 100_000


def pinned_to(run: Run, deployment: str, memo: dict[str, Any] | None = None) -> dict[str, Any]:
    """The arguments with which Temporal's own `start_workflow` starts a workflow on the run's version.

    The worker's build id is the `buildId` of the version's config, or else the version itself.
    """
    subject = run._subject
    note: dict[str, Any] = {"runId": subject} if isinstance(subject, str) else {"latePin": subject.request}
    version = WorkerDeploymentVersion(deployment, str(run.config.get("buildId", run.version)))
    return {
        "versioning_override": PinnedVersioningOverride(version),
        "memo": {**(memo or {}), MEMO: {"version": run.version, "deadlineMs": run._deadline_ms, **note}},
    }


async def start_workflow(
    pinion: AsyncPinion,
    client: Client,
    workflow: str | Callable[..., Any],
    *args: Any,
    agent: str,
    id: str,
    task_queue: str,
    deployment: str | None = None,
    routing_key: _wire.Key | None = None,
    session_key: _wire.Key | None = None,
    deadline: _wire.Deadline = None,
    **options: Any,
) -> WorkflowHandle[Any, Any]:
    """Pins `agent` with the workflow's `id` as the run key, and starts the workflow on that version.

    `deployment` is the name of the workers' deployment, by default the agent's. `options` go to Temporal.
    """
    run = await pinion.pin(agent, run_key=id, routing_key=routing_key, session_key=session_key, deadline=deadline)
    pinned = pinned_to(run, deployment or agent.partition("@")[0], options.pop("memo", None))
    positional = options.pop("args", ()) if not args else args
    return await client.start_workflow(workflow, args=positional, id=id, task_queue=task_queue, **pinned, **options)


async def withdrawn(pinion: AsyncPinion, agent: str) -> bool:
    """In an activity: whether the version of its workflow, which `start_workflow` started, has been withdrawn."""
    return (await pinion.pin(agent, run_key=str(activity.info().workflow_id))).withdrawn


def _ends_workflow(error: BaseException) -> bool:
    """Other exceptions fail only its task, which Temporal repeats; and its retry policy may start it again."""
    if isinstance(error, asyncio.CancelledError) or (
        workflow.cancellation_reason() is not None and is_cancelled_exception(error)
    ):
        return True
    if not workflow.is_failure_exception(error):
        return False
    info = workflow.info()
    if info.retry_policy is None or 0 < info.retry_policy.maximum_attempts <= info.attempt:
        return True
    if isinstance(error, ApplicationError):
        return error.non_retryable or error.type in (info.retry_policy.non_retryable_error_types or ())
    return False


class PinionInterceptor(Interceptor):
    """Give it to each `Worker`. It reports the outcome of every workflow that was started on a pinned version."""

    def __init__(self, pinion: AsyncPinion | Pinion) -> None:
        self._pinion = pinion
        # Those that get heartbeats. A workflow that has left Temporal's cache is still open, so it stays here.
        self._open: dict[str, Run] = {}

    def _keep_alive(self, note: _wire.Fields) -> None:
        if note["runId"] not in self._open:
            if len(self._open) >= MOST_OPEN:
                del self._open[next(iter(self._open))]
            run = self._open[note["runId"]] = Run(note, "{}", self._pinion._post)
            self._pinion._keep_alive(run, note["deadlineMs"])

    def workflow_interceptor_class(self, input: WorkflowInterceptorClassInput) -> type[WorkflowInboundInterceptor]:
        loop, post = asyncio.get_running_loop(), self._pinion._post

        def report(error: BaseException | None) -> None:
            note = workflow.memo_value(MEMO, None)
            # Temporal counts the teardown of a cached workflow as replay too.
            if note is None or workflow.unsafe.is_replaying():
                return
            subject = note.get("runId") or LatePin(note["latePin"], note["version"])
            if isinstance(subject, LatePin):
                loop.call_soon_threadsafe(post, subject)
            else:
                loop.call_soon_threadsafe(self._open.pop, subject, None)
            # The innermost cause says more than "Activity task failed".
            while error and error.__cause__:
                error = error.__cause__
            fields = _wire.outcome("completed" if error is None else "failed", error, None, None)
            loop.call_soon_threadsafe(post, Outcome(subject, fields))

        def begin() -> None:
            note = workflow.memo_value(MEMO, None) or {}
            if note.get("runId") and note.get("deadlineMs"):
                loop.call_soon_threadsafe(self._keep_alive, note)

        class Reporting(WorkflowInboundInterceptor):
            async def execute_workflow(self, input: ExecuteWorkflowInput) -> Any:
                begin()
                try:
                    result = await super().execute_workflow(input)
                except (Exception, asyncio.CancelledError) as error:
                    if _ends_workflow(error):
                        report(error)
                    raise
                report(None)
                return result

        return Reporting
