"""A run, from its pin to its outcome."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import TracebackType
from typing import Any, Self, SupportsFloat

from . import _wire
from ._outbox import Entry, LatePin, Outcome


class Run:
    """One run of an agent. Leaving its `with` block reports it completed, or with an exception, failed."""

    def __init__(
        self, pin: _wire.Fields, config: str, post: Callable[[Entry], None], late: LatePin | None = None
    ) -> None:
        self.id: str | None = pin.get("runId")
        """Pinion's id for it, by which to send later feedback. `None` if it is unpinned."""
        self.version: str = pin["version"]
        self.channel: str | None = pin.get("channel")
        self.unpinned: bool = late is not None
        """Whether it got its version from `on_outage="primary"`, and not from Pinion."""
        self.traceparent: str | None = pin.get("traceparent")
        """The parent for its own spans."""
        self.wants_score: bool = pin.get("wantsScore", False)
        """Whether a rollout's `--score` judges it."""
        self.withdrawn: bool = pin.get("withdrawn", False)
        """Whether its version has been paused or rolled back, as of its pin or its last heartbeat."""
        self._subject: str | LatePin = late or pin["runId"]
        self._config, self._post = config, post
        self._deadline_ms: int | None = None
        self._metrics: dict[str, float] = {}
        self._score: float | None = None
        self._has_ended = False

    @cached_property
    def config(self) -> dict[str, Any]:
        """The version's config, which is empty if it has none. It is this run's own copy."""
        config: dict[str, Any] = json.loads(self._config)
        return config

    def metric(self, name: str, value: SupportsFloat) -> None:
        """Sets a number of 0 or more, such as `tokens`, which goes out with the outcome; after that, as feedback."""
        self._metrics = _wire.metrics({**self._metrics, name: value})
        if self._has_ended:
            self._post(Outcome(self._subject, {"metrics": {name: self._metrics[name]}}))

    def score(self, value: SupportsFloat) -> None:
        self._score = _wire.number("score", value)
        if self._has_ended:
            self._post(Outcome(self._subject, {"score": self._score}))

    def complete(self) -> None:
        self._end("completed", None)

    def fail(self, error: BaseException | str) -> None:
        self._end("failed", error)

    def _end(self, status: _wire.Status, error: BaseException | str | None) -> None:
        if not self._has_ended:
            self._has_ended = True
            self._post(Outcome(self._subject, _wire.outcome(status, error, self._score, self._metrics)))

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._end("completed" if error is None else "failed", error)

    def __repr__(self) -> str:
        return f"<Run {self.id or 'unpinned'} on {self.version}>"


@dataclass(frozen=True)
class Invoked:
    """How a call that Pinion made ended. A failed run is an answer, with an `error`, and no exception."""

    run_id: str
    version: str
    status: str
    output: Any = None
    error: dict[str, Any] | None = None
