"""All that a client does on one event loop, under its policy for an outage."""

import asyncio
import uuid
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from ._batch import Pinner
from ._errors import TRANSIENT, PinionError, UnavailableError, log, unavailable
from ._outbox import Entry, LatePin, Outbox
from ._pulse import Pulse
from ._run import Invoked, Run
from ._settings import Settings
from ._transport import Lane, Transport
from ._versions import Configs, Primaries, Standby
from ._wire import Fields, encoded

T = TypeVar("T")

# Longer than all the attempts of the slowest agent.
INVOKE_SECONDS = 5 * 3600.0


class Engine:
    def __init__(self, settings: Settings, post: Callable[[Entry], None]) -> None:
        self._settings, self._post = settings, post
        self._loop = asyncio.get_running_loop()
        self._transport = Transport(settings)
        self._pinner, self._configs = Pinner(self._transport), Configs(self._transport)
        self._primaries = Primaries(self._transport, self._configs) if settings.on_outage == "primary" else None
        self.outbox = Outbox(self._transport, settings.buffer)
        self.pulse = Pulse(self._transport)
        self._waits: set[asyncio.Timeout] = set()
        self._is_closing = False
        self._warned_at = -settings.timeout

    async def pin(self, fields: Fields) -> Run:
        primaries, reference = self._primaries, fields["agent"]
        # Only the first runs of an outage wait for it to be noticed.
        if primaries and primaries.is_down and (standby := primaries.standby(reference)):
            return self._unpinned(fields, standby)
        try:
            run = await self._patiently(lambda: self._pinned(fields))
        except UnavailableError as error:
            if not primaries or self._is_closing or not (standby := primaries.standby(reference)):
                raise
            primaries.went_down(error)
            return self._unpinned(fields, standby)
        if deadline_ms := fields.get("deadlineMs"):
            run._deadline_ms = deadline_ms
            self.pulse.add(run, deadline_ms)
        if primaries:
            await primaries.follow(reference, run.version)
        return run

    async def _pinned(self, fields: Fields) -> Run:
        pin = await self._pinner.pin(fields)
        return Run(pin, await self._configs.get(fields["agent"], pin["version"]), self._post)

    def _unpinned(self, fields: Fields, standby: Standby) -> Run:
        exact = {**fields, "agent": f"{fields['agent'].partition('@')[0]}@{standby.version}"}
        exact.pop("sessionKey", None)
        # It gets no heartbeats.
        exact.pop("deadlineMs", None)
        # A key that cannot be sent must fail its caller now, and not the outbox later.
        encoded(exact)
        late = LatePin(exact, standby.version)
        self.outbox.add(late)
        return Run({"version": standby.version}, standby.config, self._post, late)

    async def invoke(self, body: bytes, headers: dict[str, str]) -> Invoked:
        lane, headers = Lane(self._transport), {**headers, "Idempotency-Key": uuid.uuid4().hex}
        give_up_at = None

        while True:
            try:
                # A run takes as long as it takes, so only the time between attempts is bounded.
                node = await self._until(give_up_at, lane.ready())
                answer = await self._until(None, lane.attempt(node, "/invoke", body, headers, INVOKE_SECONDS))
                return Invoked(
                    answer["runId"], answer["version"], answer["status"], answer.get("output"), answer.get("error")
                )
            except TRANSIENT as error:
                now = self._loop.time()
                if self._is_closing or (give_up_at is not None and now >= give_up_at):
                    raise
                if self._settings.on_outage == "wait":
                    self._warn(error)
                elif give_up_at is None:
                    give_up_at = now + self._settings.timeout

    async def _patiently(self, work: Callable[[], Awaitable[T]]) -> T:
        while True:
            deadline = self._loop.time() + self._settings.timeout
            try:
                return await self._until(deadline, work())
            except TRANSIENT as error:
                if self._settings.on_outage != "wait" or self._is_closing or self._loop.time() < deadline:
                    raise
                self._warn(error)

    async def _until(self, deadline: float | None, work: Awaitable[T]) -> T:
        try:
            async with asyncio.timeout_at(self._loop.time() if self._is_closing else deadline) as wait:
                self._waits.add(wait)
                try:
                    return await work
                finally:
                    self._waits.discard(wait)
        except TimeoutError:
            if self._is_closing:
                raise unavailable("the client was closed") from None
            cause = self._transport.last_failure or unavailable(
                f"Pinion did not answer in {self._settings.timeout:g} s"
            )
            raise type(cause)(*cause.args) from None

    def _warn(self, error: PinionError) -> None:
        if self._loop.time() - self._warned_at >= self._settings.timeout:
            self._warned_at = self._loop.time()
            log.warning("waiting for Pinion: %s", error)

    async def flush(self) -> bool:
        # Outcomes that other threads have handed over come first.
        await asyncio.sleep(0)
        return await self.outbox.flush(self._settings.timeout)

    async def close(self) -> None:
        self._is_closing = True
        for wait in self._waits:
            with suppress(RuntimeError):  # It is expiring already.
                wait.reschedule(self._loop.time())
        try:
            while self._waits:
                await asyncio.sleep(0)
            await self.flush()
        finally:
            self.outbox.give_up()
            await self._transport.close()
