"""Requests to a cluster, with failover and backoff."""

import asyncio
import random
import time
from collections.abc import Coroutine, Mapping
from contextlib import suppress
from contextvars import Context
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar

import httpx

from ._errors import TRANSIENT, PinionError, RateLimitedError, refusal, unavailable
from ._settings import Settings

T = TypeVar("T")

CONNECT_SECONDS = 2.0
FIRST_BACKOFF, LONGEST_BACKOFF = 0.025, 1.0
LONGEST_RETRY_AFTER = 300.0


class Transport:
    def __init__(self, settings: Settings) -> None:
        self.urls = settings.urls
        self.preferred = 0
        # A node that hangs must leave time to ask another.
        self.attempt_seconds = min(12.0, max(1.0, settings.timeout / 3))
        self.last_failure: PinionError | None = None
        self.http = httpx.AsyncClient(
            headers={"Authorization": f"Bearer {settings.key}", "Content-Type": "application/json"},
            verify=settings.tls,
            trust_env=False,
            # No limit, or long invocations could keep pins out.
            limits=httpx.Limits(max_connections=None, max_keepalive_connections=32, keepalive_expiry=20),
        )
        self._tasks: set[asyncio.Task[Any]] = set()

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Background work serves many callers, so it takes the context of none."""
        task = asyncio.create_task(work, context=Context())
        self._tasks.add(task)
        task.add_done_callback(self._forget)
        return task

    def _forget(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        # Its callers may all have left, and asyncio would complain of an error that nobody read.
        if not task.cancelled() and (error := task.exception()) and not isinstance(error, PinionError):
            task.get_loop().call_exception_handler({"message": "a task of Pinion's client failed", "exception": error})

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self.http.aclose()


class Lane:
    """Requests of one kind, which back off together."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._not_before = [0.0] * len(transport.urls)
        self._backoff = [FIRST_BACKOFF] * len(transport.urls)

    async def ready(self) -> int:
        """Waits until some node may be asked, and returns it."""
        while True:
            now, count = time.monotonic(), len(self._not_before)
            for step in range(count):
                node = (self._transport.preferred + step) % count
                if self._not_before[node] <= now:
                    return node
            await asyncio.sleep(min(self._not_before) - now)

    async def send(
        self,
        path: str,
        body: bytes | None = None,
        headers: Mapping[str, str] | None = None,
        seconds: float | None = None,
    ) -> Any:
        """Tries until it gets a lasting answer, so the caller must bound the wait."""
        while True:
            with suppress(*TRANSIENT):
                return await self.attempt(await self.ready(), path, body, headers, seconds)

    async def attempt(
        self, node: int, path: str, body: bytes | None, headers: Mapping[str, str] | None, seconds: float | None = None
    ) -> Any:
        transport, asked = self._transport, 0.0
        url, seconds = transport.urls[node], seconds or transport.attempt_seconds
        try:
            response = await transport.http.request(
                "GET" if body is None else "POST",
                f"{url}/host/pinion{path}",
                content=body,
                headers=headers,
                timeout=httpx.Timeout(seconds, connect=min(seconds, CONNECT_SECONDS)),
            )
        except (httpx.HTTPError, OSError) as cause:
            answer: Any = unavailable(f"cannot reach Pinion at {url}: {str(cause) or type(cause).__name__}")
        else:
            answer, asked = _read(url, response), _retry_after(response)
        if isinstance(answer, TRANSIENT):
            self._not_before[node] = time.monotonic() + max(asked, self._backoff[node] * random.uniform(0.5, 1.5))
            self._backoff[node] = min(2 * self._backoff[node], LONGEST_BACKOFF)
            transport.preferred, transport.last_failure = (node + 1) % len(transport.urls), answer
        else:
            self._backoff[node], transport.preferred, transport.last_failure = FIRST_BACKOFF, node, None
        if isinstance(answer, PinionError):
            raise answer
        return answer


def _read(url: str, response: httpx.Response) -> Any:
    """Returns the answer, or its error."""
    try:
        answer = response.json()
    except ValueError:
        answer = None
    if response.is_success and isinstance(answer, dict):
        return answer
    if error := refusal(answer):
        return error
    # It comes from something in between, such as a load balancer.
    message = f"{url} did not answer as Pinion does: its status was {response.status_code}"
    if response.status_code == 429:
        return RateLimitedError("rate_limited", message)
    return unavailable(message) if response.is_server_error else PinionError("unexpected_answer", message)


def _retry_after(response: httpx.Response) -> float:
    text = response.headers.get("Retry-After")
    if text is None:
        return 0.0
    try:
        seconds = int(text) if text.isdigit() else parsedate_to_datetime(text).timestamp() - time.time()
    except ValueError:
        return 0.0
    return min(seconds, LONGEST_RETRY_AFTER)
