"""Sends outcomes in the background, and the pins of runs that ran unpinned. It logs a count of all that it gives up."""

import asyncio
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from ._batch import BATCH, Result, exchange
from ._errors import TRANSIENT, PinionError, RateLimitedError, log
from ._transport import Lane, Transport
from ._wire import Fields, encoded

PAUSE_SECONDS = 1.0


@dataclass(eq=False)
class LatePin:
    """Asks for the exact version that a run ran on. `run_id` is set if that is what it gets."""

    request: Fields
    version: str
    run_id: str | None = None
    is_given_up: bool = False


@dataclass(slots=True)
class Outcome:
    # A late pin is always ahead of its outcome in the outbox.
    run: str | LatePin
    fields: Fields

    @property
    def run_id(self) -> str | None:
        return self.run if isinstance(self.run, str) else self.run.run_id


Entry = LatePin | Outcome


def log_lost(count: int, why: object) -> None:
    if count:
        log.warning("%d outcomes were not reported to Pinion: %s", count, why)


def _runs_in(entries: deque[Entry]) -> int:
    """An unpinned run counts once, though it may have two entries."""
    return len(
        {id(each.run if isinstance(each, Outcome) and not isinstance(each.run, str) else each) for each in entries}
    )


class Outbox:
    def __init__(self, transport: Transport, capacity: int) -> None:
        self._transport, self._lane, self._capacity = transport, Lane(transport), capacity
        # Entries stay here until they are sent.
        self._entries: deque[Entry] = deque()
        self._overflowed = 0
        self._sender: asyncio.Task[None] | None = None

    def add(self, entry: Entry) -> None:
        if isinstance(entry, Outcome) and isinstance(entry.run, LatePin) and entry.run.is_given_up:
            return  # It has been counted.
        if len(self._entries) < self._capacity:
            self._entries.append(entry)
            if self._sender is None or self._sender.done():
                self._sender = self._transport.spawn(self._send())
                self._sender.add_done_callback(self._stopped)
        else:
            if isinstance(entry, LatePin):
                entry.is_given_up = True
            if not self._overflowed:
                asyncio.get_running_loop().call_later(PAUSE_SECONDS, self._log_overflow)
            self._overflowed += 1

    async def flush(self, seconds: float) -> bool:
        if self._sender:
            await asyncio.wait([self._sender], timeout=seconds)
        return not self._entries

    def give_up(self) -> None:
        self._log_overflow()
        cause = self._transport.last_failure
        log_lost(_runs_in(self._entries), f"the client stopped before they were sent{f': {cause}' if cause else ''}")
        self._entries.clear()

    def _stopped(self, sender: asyncio.Task[None]) -> None:
        if sender.cancelled() or sender.exception():
            self.give_up()

    def _log_overflow(self) -> None:
        count, self._overflowed = self._overflowed, 0
        log_lost(count, f"the buffer of {self._capacity} was full")

    async def _send(self) -> None:
        while batch := list(islice(self._entries, BATCH)):
            await self._pin([each for each in batch if isinstance(each, LatePin)])
            again = await self._report([each for each in batch if isinstance(each, Outcome) and each.run_id])
            for _ in batch:
                self._entries.popleft()
            if again:
                self._entries.extendleft(reversed(again))
                await asyncio.sleep(PAUSE_SECONDS)

    async def _exchange(self, route: str, items: list[Fields]) -> list[Result]:
        texts = [encoded(item) for item in items]
        while texts:
            with suppress(*TRANSIENT):
                return await exchange(self._lane, await self._lane.ready(), route, texts)
        return []

    async def _pin(self, pins: list[LatePin]) -> None:
        for late, pin in zip(pins, await self._exchange("pins", [late.request for late in pins]), strict=True):
            # A pin with a channel was drawn, and a rollout would judge it by a run that no draw placed.
            if not isinstance(pin, PinionError) and pin["version"] == late.version and "channel" not in pin:
                late.run_id = pin["runId"]
            late.is_given_up = late.run_id is None
        refused = sum(late.is_given_up for late in pins)
        log_lost(refused, "their runs ran unpinned, and could not be pinned to that version afterwards")

    async def _report(self, outcomes: list[Outcome]) -> list[Outcome]:
        """Returns those that are to be sent again."""
        results = await self._exchange("outcomes", [{"runId": each.run_id, **each.fields} for each in outcomes])
        if refusals := [
            each for each in results if isinstance(each, PinionError) and not isinstance(each, RateLimitedError)
        ]:
            log_lost(len(refusals), refusals[0])
        return [each for each, result in zip(outcomes, results, strict=True) if isinstance(result, RateLimitedError)]
