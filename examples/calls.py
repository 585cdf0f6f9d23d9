"""The HTTP calls that the fleet and the Temporal workflow share."""

import json
import os
import random
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.request import Request, urlopen


class Unavailable(Exception):
    """Another attempt may work."""


class Refused(Exception):
    """Another attempt would get the same answer."""


def post(url: str, body: object, headers: dict[str, str]) -> Any:
    request = Request(url, json.dumps(body).encode(), {"Content-Type": "application/json", **headers})
    try:
        with urlopen(request, timeout=20) as answer:
            return json.load(answer)
    except HTTPError as error:
        kind = Unavailable if error.code in (408, 429) or error.code >= 500 else Refused
        raise kind(f"{url} answered {error.code}: {error.read().decode(errors='replace')}") from None
    except (OSError, HTTPException) as error:
        raise Unavailable(f"{url} did not answer: {error}") from None


def pinion(route: str, items: list[dict[str, str]]) -> list[dict[str, str]]:
    """Posts to `pins` or `outcomes`. Both are safe to repeat, on any node."""
    node = random.choice(os.environ.get("PINION_URL", "http://127.0.0.1:7420").split(",")).strip().rstrip("/")
    key = os.environ.get("PINION_KEY")
    if not key:
        raise Refused("set PINION_KEY; a local server's is in pinion-data/admin.key")
    answer = post(f"{node}/host/pinion/{route}", {route: items}, {"Authorization": f"Bearer {key}"})
    results: list[dict[str, str]] = answer[route]
    for result in results:
        if "error" in result:
            raise Refused(result["message"])
    return results


def ask(endpoints: dict[str, str], version: str, run_id: str, text: str) -> str:
    """Calls that version of agent.py."""
    if version not in endpoints:
        raise Refused(f"no endpoint was given for version {version}")
    return str(post(endpoints[version], {"input": {"text": text}}, {"Idempotency-Key": run_id})["text"])


def endpoint(argument: str) -> tuple[str, str]:
    """Reads VERSION=URL."""
    version, url = argument.split("=", 1)
    return version, url
