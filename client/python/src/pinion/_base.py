"""What `Pinion` and `AsyncPinion` share: settings, reporting, and starting afresh after `fork`."""

import os
import weakref
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import SupportsFloat

from . import _wire
from ._outbox import Entry, Outcome
from ._run import Run
from ._settings import OnOutage, Settings, node_urls, trust

_clients: weakref.WeakSet["BaseClient"] = weakref.WeakSet()
# A child keeps what it inherited, untouched. To collect it would close connections that its parent still uses.
_inherited: list[object] = []


def _after_fork() -> None:
    for client in _clients:
        _inherited.append(vars(client).copy())
        client._start_afresh()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


class BaseClient(ABC):
    def __init__(
        self,
        url: str | Sequence[str] | None = None,
        key: str | None = None,
        *,
        on_outage: OnOutage = "raise",
        timeout: float = 15.0,
        buffer: int = 100_000,
        ca_cert: str | os.PathLike[str] | None = None,
    ) -> None:
        """
        Args:
            url: One or more nodes of a cluster. `PINION_URL` by default.
            key: An API key with the role `runner`. `PINION_KEY` by default.
            on_outage: What a pin does when no node has served it for `timeout` seconds: `"raise"` an
                `UnavailableError`, `"wait"` on, or run unpinned on the last known `"primary"`.
            timeout: Also how long `flush` and `close` wait.
            buffer: How many outcomes may wait to be sent. Further ones are dropped, and their count is logged.
            ca_cert: A PEM file of the only authorities to trust. `PINION_CA_CERT` by default.
        """
        urls, key = node_urls(url), os.environ.get("PINION_KEY", "") if key is None else key
        self._settings = Settings(urls, key.strip(), on_outage, timeout, buffer, trust(urls, ca_cert))
        self._start_afresh()
        _clients.add(self)

    def report(
        self,
        run_id: str,
        status: _wire.Status,
        *,
        error: BaseException | str | None = None,
        score: SupportsFloat | None = None,
        metrics: Mapping[str, SupportsFloat] | None = None,
    ) -> None:
        """Reports, in the background, how a run ended that was pinned elsewhere. Its first status stands."""
        self._send(run_id, _wire.outcome(status, error, score, metrics))

    def feedback(
        self, run_id: str, *, score: SupportsFloat | None = None, metrics: Mapping[str, SupportsFloat] | None = None
    ) -> None:
        """Reports, in the background, what became known of a run later, such as a user's rating."""
        self._send(run_id, _wire.outcome(None, None, score, metrics))

    def _send(self, run_id: str, fields: _wire.Fields) -> None:
        run_id = _wire.key("run_id", run_id)
        _wire.encoded(run_id)
        self._post(Outcome(run_id, fields))

    @abstractmethod
    def _start_afresh(self) -> None:
        """Forgets every connection, thread and lock."""

    @abstractmethod
    def _keep_alive(self, run: Run, deadline_ms: int) -> None:
        """Takes over the heartbeats of a run that was pinned elsewhere."""

    @abstractmethod
    def _post(self, entry: Entry) -> None:
        """Hands an entry to an outbox. It works on any thread, and never raises."""
