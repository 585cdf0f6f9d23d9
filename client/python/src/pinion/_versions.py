"""What a client knows of versions: each one's config, and which to run on while Pinion is down."""

import asyncio
import json
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote

from ._errors import PinionError, log
from ._transport import Lane, Transport

K = TypeVar("K")
V = TypeVar("V")

# Of configs, and of references that are followed.
MOST_KEPT = 1_000
READ_EVERY_SECONDS = 5.0


def _keep(kept: dict[K, V], key: K, value: V) -> V:
    if len(kept) >= MOST_KEPT:
        del kept[next(iter(kept))]
    kept[key] = value
    return value


def _path(reference: str) -> str:
    return f"/agents/{quote(reference.partition('@')[0], safe=':')}"


class Configs:
    """A version never changes, so its config is fetched once."""

    def __init__(self, transport: Transport) -> None:
        self._transport, self._lane = transport, Lane(transport)
        self._fetches: dict[tuple[str, str], asyncio.Task[str]] = {}

    async def get(self, reference: str, version: str) -> str:
        """As JSON, so that each run can have a copy of its own."""
        key = reference.partition("@")[0], version
        fetch = self._fetches.get(key)
        if fetch is None or (fetch.done() and (fetch.cancelled() or fetch.exception())):
            fetch = _keep(self._fetches, key, self._transport.spawn(self._fetch(reference, version)))
        return fetch.result() if fetch.done() else await asyncio.shield(fetch)

    async def _fetch(self, reference: str, version: str) -> str:
        published = await self._lane.send(f"{_path(reference)}/versions/{quote(version, safe='')}")
        return json.dumps(published.get("config", {}))


class Standby(NamedTuple):
    version: str
    config: str


@dataclass
class _Followed:
    standby: Standby | None = None
    # A read for each version that pins have given, since a new one means that the status has changed.
    reads: dict[str, asyncio.Task[None]] = field(default_factory=dict)


def _primary(status: dict[str, Any], reference: str) -> str | None:
    """What the reference gives when no canary is drawn, if that is active."""
    selector = reference.partition("@")[2] or "stable"
    if selector == "latest":
        version = status.get("latest")
    else:
        version = selector if selector[0].isdigit() else status["channels"].get(selector, {}).get("primary")
    is_active = any(each["version"] == version and each["state"] == "active" for each in status["versions"])
    return version if is_active else None


class Primaries:
    """Follows the status of the agents in use, which also tells when an outage is over."""

    def __init__(self, transport: Transport, configs: Configs) -> None:
        self._transport, self._lane, self._configs = transport, Lane(transport), configs
        self._followed: dict[str, _Followed] = {}
        self._down = asyncio.Event()
        transport.spawn(self._keep_reading())

    @property
    def is_down(self) -> bool:
        return self._down.is_set()

    def went_down(self, error: PinionError) -> None:
        if not self.is_down:
            log.warning("Pinion is down, so runs go to the last known primary, unpinned: %s", error)
        self._down.set()

    def standby(self, reference: str) -> Standby | None:
        followed = self._followed.get(reference)
        return followed.standby if followed else None

    async def follow(self, reference: str, pinned: str) -> None:
        followed = self._followed.get(reference) or _keep(self._followed, reference, _Followed())
        read = followed.reads.get(pinned)
        if read is None:
            read = _keep(followed.reads, pinned, self._transport.spawn(self._read(reference, followed)))
        if not read.done():
            # The run has its pin, and goes on whatever comes of this.
            await asyncio.wait([read], timeout=self._transport.attempt_seconds)

    async def _read(self, reference: str, followed: _Followed) -> None:
        try:
            version = _primary(await self._lane.send(_path(reference)), reference)
            if followed.standby and followed.standby.version != version:
                followed.standby = None
            if version:
                followed.standby = Standby(version, await self._configs.get(reference, version))
        except PinionError:
            followed.standby = None
        if self.is_down:
            log.info("Pinion is back")
            self._down.clear()

    async def _keep_reading(self) -> None:
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(READ_EVERY_SECONDS):
                    await self._down.wait()
            for reference, followed in list(self._followed.items()):
                await self._read(reference, followed)
