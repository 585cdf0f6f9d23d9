"""The client for threads, which does its work on an event loop of its own."""

import asyncio
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from multiprocessing.util import Finalize
from typing import Any, Self, TypeVar

from . import _wire
from ._base import BaseClient
from ._engine import Engine
from ._outbox import Entry, log_lost
from ._run import Invoked, Run
from ._settings import Settings

T = TypeVar("T")


class _Background:
    def __init__(self, settings: Settings, post: Callable[[Entry], None]) -> None:
        async def start() -> Engine:
            return Engine(settings, post)

        self.loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self.loop.run_forever, name="pinion", daemon=True)
        self._thread.start()
        self.engine = self.submit(start()).result()

    def submit(self, work: Coroutine[Any, Any, T]) -> Future[T]:
        return asyncio.run_coroutine_threadsafe(work, self.loop)

    def stop(self) -> None:
        async def close() -> None:
            await self.engine.close()
            await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()}, return_exceptions=True)

        self.submit(close()).result()
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()
        self.loop.close()


class Pinion(BaseClient):
    """A client for one cluster. Share it between threads, so that their calls share requests. It survives `fork`."""

    def _start_afresh(self) -> None:
        # Work is handed over under it, so none reaches a loop that is stopping.
        self._lock = threading.RLock()
        self._opened: tuple[_Background, Finalize[None]] | None = None

    def _background(self) -> _Background:
        if self._opened is None:
            background = _Background(self._settings, self._post)
            # Unlike atexit, this also runs when a child of multiprocessing ends.
            self._opened = background, Finalize(None, self.close, exitpriority=0)
        return self._opened[0]

    def _call(self, work: Callable[[Engine], Coroutine[Any, Any, T]]) -> T:
        with self._lock:
            background = self._background()
            result = background.submit(work(background.engine))
        try:
            return result.result()
        finally:
            result.cancel()

    def _keep_alive(self, run: Run, deadline_ms: int) -> None:
        with self._lock:
            background = self._background()
            background.loop.call_soon_threadsafe(lambda: background.engine.pulse.add(run, deadline_ms, is_due=True))

    def _post(self, entry: Entry) -> None:
        try:
            with self._lock:
                background = self._background()
                background.loop.call_soon_threadsafe(background.engine.outbox.add, entry)
        except (RuntimeError, OSError) as error:
            log_lost(1, error)

    def run(
        self,
        agent: str,
        *,
        run_key: _wire.Key,
        routing_key: _wire.Key | None = None,
        session_key: _wire.Key | None = None,
        deadline: _wire.Deadline = None,
    ) -> Run:
        """Pins a run, for a `with` block, whose end is reported as its outcome.

        Args:
            agent: A reference, such as `support`, `support@beta` or `support@1.2.0`.
            run_key: Your own name for the run. The same one always gets the same version.
            routing_key: Runs that share one land on the same side of a canary.
            session_key: Runs that share one keep the version of the first.
            deadline: In seconds. The run fails if this process is silent for so long, and heartbeats are sent until it ends.
        """
        return self.pin(agent, run_key=run_key, routing_key=routing_key, session_key=session_key, deadline=deadline)

    def pin(
        self,
        agent: str,
        *,
        run_key: _wire.Key,
        routing_key: _wire.Key | None = None,
        session_key: _wire.Key | None = None,
        deadline: _wire.Deadline = None,
    ) -> Run:
        """Pins a run that ends later or elsewhere: by its `complete` or `fail`, or by `report` with its id."""
        fields = _wire.pin(agent, run_key, routing_key, session_key, deadline)
        return self._call(lambda engine: engine.pin(fields))

    def invoke(
        self,
        agent: str,
        input: object,
        *,
        routing_key: _wire.Key | None = None,
        session_key: _wire.Key | None = None,
        user: str | None = None,
    ) -> Invoked:
        """Has Pinion call the agent's endpoint, and waits for the run to end. A failover never starts a second run."""
        body, headers = _wire.invocation(agent, input, routing_key, session_key, user), _wire.trace_headers()
        return self._call(lambda engine: engine.invoke(body, headers))

    def flush(self) -> bool:
        """Waits up to `timeout` until no outcome is left to send, and returns whether that is so."""
        return self._call(Engine.flush)

    def close(self) -> None:
        """Flushes, logs a count of what is still unsent, and lets go of its connections. Later use opens it again."""
        with self._lock:
            opened, self._opened = self._opened, None
        if opened:
            background, at_exit = opened
            at_exit.cancel()
            background.stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
