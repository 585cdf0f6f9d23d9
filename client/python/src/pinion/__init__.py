"""The Python client for Pinion. Begin with `Pinion`, or `AsyncPinion` under asyncio."""

from ._async import AsyncPinion
from ._errors import InvalidError, PinionError, RateLimitedError, RefusedError, UnavailableError
from ._run import Invoked, Run
from ._settings import OnOutage
from ._sync import Pinion

__all__ = [
    "AsyncPinion",
    "InvalidError",
    "Invoked",
    "OnOutage",
    "Pinion",
    "PinionError",
    "RateLimitedError",
    "RefusedError",
    "Run",
    "UnavailableError",
]
