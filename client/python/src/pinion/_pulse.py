"""Sends heartbeats for open runs that have a deadline, and notes when their versions are withdrawn."""

import asyncio
import time
import weakref
from contextlib import suppress
from dataclasses import dataclass

from ._batch import BATCH, exchange
from ._errors import TRANSIENT, PinionError, log
from ._run import Run
from ._transport import Lane, Transport
from ._wire import encoded

TICK_SECONDS = 0.05
# So that a run with a long deadline still learns of a withdrawal.
LONGEST_GAP_SECONDS = 30.0


@dataclass
class _Beating:
    deadline_ms: int
    due: float = 0.0

    def rest(self) -> None:
        self.due = time.monotonic() + min(self.deadline_ms / 3000, LONGEST_GAP_SECONDS)


class Pulse:
    def __init__(self, transport: Transport) -> None:
        self._transport, self._lane = transport, Lane(transport)
        # A run that nobody holds any more can never be ended, so it is left to its deadline.
        self._runs: weakref.WeakKeyDictionary[Run, _Beating] = weakref.WeakKeyDictionary()
        self._task: asyncio.Task[None] | None = None

    def add(self, run: Run, deadline_ms: int, *, is_due: bool = False) -> None:
        beating = self._runs[run] = _Beating(deadline_ms)
        if not is_due:
            beating.rest()
        if self._task is None or self._task.done():
            self._task = self._transport.spawn(self._keep_beating())

    async def _keep_beating(self) -> None:
        while self._runs:
            await asyncio.sleep(TICK_SECONDS)
            with suppress(*TRANSIENT):
                await self._beat()

    async def _beat(self) -> None:
        now, due = time.monotonic(), []
        for run, beating in list(self._runs.items()):
            if run._has_ended:
                del self._runs[run]
            elif beating.due <= now:
                due.append((run, beating))
        for batch in (due[start : start + BATCH] for start in range(0, len(due), BATCH)):
            items = [encoded({"runId": run.id, "deadlineMs": beating.deadline_ms}) for run, beating in batch]
            results = await exchange(self._lane, await self._lane.ready(), "heartbeats", items)
            for (run, beating), result in zip(batch, results, strict=True):
                beating.rest()
                if not isinstance(result, PinionError):
                    run.withdrawn = result.get("withdrawn", False)
                elif (
                    self._runs.pop(run, None) and not run._has_ended and result.details.get("runStatus") != "completed"
                ):
                    log.warning("Pinion no longer counts the run %s as open: %s", run.id, result)
