"""The client for asyncio."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, suppress
from multiprocessing.util import Finalize
from types import TracebackType
from typing import Self

from . import _wire
from ._base import BaseClient
from ._engine import Engine
from ._outbox import Entry, log_lost
from ._run import Invoked, Run


class _Entering(AbstractAsyncContextManager[Run, None]):
    def __init__(self, pin: Callable[[], Awaitable[Run]]) -> None:
        self._pin = pin

    async def __aenter__(self) -> Run:
        self._run = await self._pin()
        return self._run

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._run.__exit__(kind, error, trace)


class AsyncPinion(BaseClient):
    """As `Pinion`, on the caller's event loop. Close it before the loop ends, or the last outcomes are only counted."""

    def _start_afresh(self) -> None:
        # Each with what logs its unsent outcomes if the process ends first.
        self._engines: dict[asyncio.AbstractEventLoop, tuple[Engine, Finalize[None]]] = {}

    def _engine(self) -> Engine:
        loop = asyncio.get_running_loop()
        if loop not in self._engines:
            for ended in [each for each in list(self._engines) if each.is_closed()]:
                with suppress(KeyError):
                    self._engines.pop(ended)[1]()
            engine = Engine(self._settings, self._post)
            self._engines[loop] = engine, Finalize(None, engine.outbox.give_up, exitpriority=0)
        return self._engines[loop][0]

    def _keep_alive(self, run: Run, deadline_ms: int) -> None:
        self._engine().pulse.add(run, deadline_ms, is_due=True)

    def _post(self, entry: Entry) -> None:
        with suppress(RuntimeError):  # This thread has no loop.
            return self._engine().outbox.add(entry)
        for loop, (engine, _) in list(self._engines.items()):
            with suppress(RuntimeError):  # That loop has ended.
                loop.call_soon_threadsafe(engine.outbox.add, entry)
                return
        log_lost(1, "AsyncPinion has no event loop to send from")

    def run(
        self,
        agent: str,
        *,
        run_key: _wire.Key,
        routing_key: _wire.Key | None = None,
        session_key: _wire.Key | None = None,
        deadline: _wire.Deadline = None,
    ) -> AbstractAsyncContextManager[Run, None]:
        """As `Pinion.run`, for `async with`."""
        return _Entering(
            lambda: self.pin(
                agent, run_key=run_key, routing_key=routing_key, session_key=session_key, deadline=deadline
            )
        )

    async def pin(
        self,
        agent: str,
        *,
        run_key: _wire.Key,
        routing_key: _wire.Key | None = None,
        session_key: _wire.Key | None = None,
        deadline: _wire.Deadline = None,
    ) -> Run:
        """As `Pinion.pin`."""
        return await self._engine().pin(_wire.pin(agent, run_key, routing_key, session_key, deadline))

    async def invoke(
        self,
        agent: str,
        input: object,
        *,
        routing_key: _wire.Key | None = None,
        session_key: _wire.Key | None = None,
        user: str | None = None,
    ) -> Invoked:
        """As `Pinion.invoke`."""
        body = _wire.invocation(agent, input, routing_key, session_key, user)
        return await self._engine().invoke(body, _wire.trace_headers())

    async def flush(self) -> bool:
        """As `Pinion.flush`."""
        return await self._engine().flush()

    async def close(self) -> None:
        """As `Pinion.close`."""
        if opened := self._engines.get(loop := asyncio.get_running_loop()):
            engine, at_exit = opened
            try:
                await engine.close()
            finally:
                self._engines.pop(loop, None)
                at_exit()

    async def __aenter__(self) -> Self:
        self._engine()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
