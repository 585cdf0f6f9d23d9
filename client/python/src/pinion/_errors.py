"""What can go wrong, by what a caller might do about it."""

import logging
from collections.abc import Mapping
from typing import Any

log = logging.getLogger("pinion")


class PinionError(Exception):
    """Has the server's `code`, such as `not_found`, with its `message` and `details`."""

    def __init__(self, code: str, message: str, details: Mapping[str, Any] | None = None) -> None:
        super().__init__(code, message, details)
        self.code, self.message, self.details = code, message, details or {}

    def __str__(self) -> str:
        return f"{self.message} ({self.code})"


class UnavailableError(PinionError):
    """No node served the request in time."""


class RefusedError(PinionError):
    """Pinion is up, and said no."""


class InvalidError(RefusedError, ValueError):
    """Something in the request is malformed."""


class RateLimitedError(RefusedError):
    """Pinion kept answering that this tenant is over a limit."""


TRANSIENT = (UnavailableError, RateLimitedError)
_KINDS: dict[str, type[PinionError]] = {
    "validation_error": InvalidError,
    "payload_too_large": InvalidError,
    "rate_limited": RateLimitedError,
    "request_timeout": UnavailableError,
    "service_unavailable": UnavailableError,
}


def refusal(answer: object) -> PinionError | None:
    """The error that an answer, or one item of it, holds."""
    match answer:
        case {"error": str(code), "message": str(message), **rest}:
            details = rest.get("details")
            return _KINDS.get(code, RefusedError)(code, message, details if isinstance(details, dict) else None)
    return None


def invalid(field: str, problem: str) -> InvalidError:
    return InvalidError("validation_error", f"{field}: {problem}", {"field": field})


def unavailable(message: str) -> UnavailableError:
    return UnavailableError("service_unavailable", message)
