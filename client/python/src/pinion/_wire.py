"""Makes requests from callers' arguments. What could spoil a whole batch is refused here, for its own caller."""

import json
import math
import re
from collections.abc import Mapping
from datetime import timedelta
from typing import Any, Literal, SupportsFloat
from uuid import UUID

from ._errors import invalid

try:
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    _propagator: TraceContextTextMapPropagator | None = TraceContextTextMapPropagator()
except ImportError:
    _propagator = None

Key = str | int | UUID
Status = Literal["completed", "failed"]
Fields = dict[str, Any]
Deadline = float | timedelta | None

# The server's limits.
KEY_BYTES = 256
REFERENCE_BYTES = 512
METRICS = 16
METRIC_VALUE = 1e15
CODE_CHARS = 64
# One more than the server keeps, so that it marks the cut.
MESSAGE_CHARS = 513
_METRIC_NAME = re.compile(r"(?!\.\.?$)[A-Za-z0-9._-]{1,64}")

_encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode


def encoded(value: object) -> bytes:
    try:
        return _encode(value).encode()
    except (TypeError, ValueError) as error:
        raise invalid("request", f"it cannot be sent as JSON: {error}") from None


def trace_headers() -> dict[str, str]:
    """Those of the current OpenTelemetry span, if there is one."""
    headers: dict[str, str] = {}
    if _propagator:
        _propagator.inject(headers)
    return headers


def key(name: str, value: Key, most: int = KEY_BYTES) -> str:
    if not isinstance(value, str | int | UUID) or isinstance(value, bool):
        raise invalid(name, f"expected text, an integer or a UUID, not {type(value).__name__}")
    text = value if isinstance(value, str) else str(value)
    # The server counts the bytes. This only keeps a batch small.
    if len(text) > most:
        raise invalid(name, f"expected at most {most} bytes")
    return text


def target(agent: str, routing_key: Key | None, session_key: Key | None) -> Fields:
    fields = {"agent": key("agent", agent, REFERENCE_BYTES)}
    if routing_key is not None:
        fields["routingKey"] = key("routing_key", routing_key)
    if session_key is not None:
        fields["sessionKey"] = key("session_key", session_key)
    return fields


def pin(agent: str, run_key: Key, routing_key: Key | None, session_key: Key | None, deadline: Deadline) -> Fields:
    fields = target(agent, routing_key, session_key)
    fields["runKey"] = key("run_key", run_key)
    if deadline is not None:
        seconds = deadline.total_seconds() if isinstance(deadline, timedelta) else number("deadline", deadline)
        fields["deadlineMs"] = round(1000 * seconds)
    if parent := trace_headers().get("traceparent"):
        fields["traceparent"] = parent
    return fields


def invocation(agent: str, input: object, routing_key: Key | None, session_key: Key | None, user: str | None) -> bytes:
    return encoded(
        {**target(agent, routing_key, session_key), "input": input, **({} if user is None else {"user": user})}
    )


def number(name: str, value: SupportsFloat) -> float:
    try:
        if math.isfinite(value):
            return float(value)
    except (TypeError, OverflowError):
        pass
    raise invalid(name, "expected a finite number")


def metrics(given: Mapping[str, SupportsFloat]) -> dict[str, float]:
    if len(given) > METRICS:
        raise invalid("metrics", f"a run has at most {METRICS}")
    for name, value in given.items():
        if not (isinstance(name, str) and _METRIC_NAME.fullmatch(name)):
            raise invalid("metrics", f"expected names of 1 to 64 letters, digits, '.', '_' or '-', not {name!r}")
        if not 0 <= number(f"metrics.{name}", value) <= METRIC_VALUE:
            raise invalid(f"metrics.{name}", f"expected a number from 0 to {METRIC_VALUE:g}")
    return {name: float(value) for name, value in given.items()}


def failure(error: BaseException | str) -> Fields:
    """It never raises, since it is called while the user's own exception is on its way."""
    kind = type(error).__name__
    try:
        message = str(error) or kind
    except Exception:
        message = kind
    fields = {"message": message[:MESSAGE_CHARS].encode(errors="replace").decode()}
    return fields if isinstance(error, str) else {**fields, "code": kind[:CODE_CHARS]}


def outcome(
    status: Status | None,
    error: BaseException | str | None,
    score: SupportsFloat | None,
    amounts: Mapping[str, SupportsFloat] | None,
) -> Fields:
    if status not in (None, "completed", "failed"):
        raise invalid("status", 'expected "completed" or "failed"')
    if error is not None and status != "failed":
        raise invalid("error", 'it goes with the status "failed"')
    fields: Fields = {"status": status} if status else {}
    if error is not None:
        fields["error"] = failure(error)
    if score is not None:
        fields["score"] = number("score", score)
    if amounts:
        fields["metrics"] = metrics(amounts)
    if not fields:
        raise invalid("metrics", "give a score or metrics")
    return fields
