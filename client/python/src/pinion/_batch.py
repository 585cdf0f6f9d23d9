"""Sends pins and outcomes in batches, in which a bad item fails alone."""

import asyncio
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

from ._errors import TRANSIENT, PinionError, RateLimitedError, refusal
from ._transport import Lane, Transport
from ._wire import Fields, encoded

# With the limits on an item, this keeps a request under the server's limit on bodies.
BATCH = 500
IN_FLIGHT = 2
MOST_WAITING = 100_000

Result = Fields | PinionError


async def exchange(
    lane: Lane, node: int, route: str, items: Sequence[bytes], headers: dict[str, str] | None = None
) -> list[Result]:
    """One attempt. It raises only if another might work."""
    try:
        answer = await lane.attempt(node, f"/{route}", b'{"%b":[%b]}' % (route.encode(), b",".join(items)), headers)
    except TRANSIENT:
        raise
    except PinionError as error:
        return [error] * len(items)
    results: list[Any] = answer.get(route)
    if not isinstance(results, list) or len(results) != len(items):
        return [PinionError("unexpected_answer", f"the answer does not have a result for each of the {route}")] * len(
            items
        )
    return [result if "runId" in result else refusal(result) or _unreadable() for result in results]


def _unreadable() -> PinionError:
    return PinionError("unexpected_answer", "a result has neither a run nor an error")


class _Waiting(NamedTuple):
    item: bytes
    traceparent: str | None
    answer: asyncio.Future[Result]


class Pinner:
    """Pins that wait at the same moment share a request. None waits for a timer."""

    def __init__(self, transport: Transport) -> None:
        self._transport, self._lane = transport, Lane(transport)
        self._waiting: deque[_Waiting] = deque()
        self._senders = 0
        self._is_gathering = False

    async def pin(self, fields: Fields) -> Fields:
        if len(self._waiting) >= MOST_WAITING:
            raise RateLimitedError("rate_limited", f"{MOST_WAITING} pins of this client are waiting already")
        waiting = _Waiting(encoded(fields), fields.get("traceparent"), asyncio.get_running_loop().create_future())
        self._waiting.append(waiting)
        if self._senders < IN_FLIGHT and not self._is_gathering:
            self._senders, self._is_gathering = self._senders + 1, True
            self._transport.spawn(self._send())
        result = await waiting.answer
        if isinstance(result, PinionError):
            # One of its own, so that callers do not share a traceback.
            raise type(result)(*result.args)
        return result

    async def _send(self) -> None:
        self._is_gathering = False
        try:
            while self._waiting:
                node = await self._lane.ready()
                taken = (self._waiting.popleft() for _ in range(min(BATCH, len(self._waiting))))
                # A caller who has given up may be running unpinned by now, and must not be drawn.
                if batch := [each for each in taken if not each.answer.done()]:
                    await self._answer(node, batch)
        finally:
            self._senders -= 1

    async def _answer(self, node: int, batch: list[_Waiting]) -> None:
        parent = batch[0].traceparent
        headers = {"traceparent": parent} if parent and all(each.traceparent == parent for each in batch) else None
        try:
            results = await exchange(self._lane, node, "pins", [each.item for each in batch], headers)
        except TRANSIENT:
            self._waiting = deque(each for each in (*batch, *self._waiting) if not each.answer.done())
            return
        for each, result in zip(batch, results, strict=True):
            if not each.answer.done():
                each.answer.set_result(result)
