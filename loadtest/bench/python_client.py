"""Pins from one process for some seconds, with the client or with a plain request each. Prints pins, seconds and p99."""

import asyncio
import sys
import time
import uuid
from collections.abc import Awaitable, Callable

import httpx
from pinion import AsyncPinion


async def measure(pin: Callable[[str], Awaitable[object]], tasks: int, seconds: float) -> None:
    times, started = [], time.monotonic()

    async def one_after_another() -> None:
        while (began := time.monotonic()) < started + seconds:
            await pin(str(uuid.uuid4()))
            times.append(time.monotonic() - began)

    await asyncio.gather(*(one_after_another() for _ in range(tasks)))
    print(len(times), time.monotonic() - started, 1000 * sorted(times)[len(times) * 99 // 100])


async def main(way: str, url: str, key: str, tasks: str, seconds: str) -> None:
    limits, headers = (
        httpx.Limits(max_keepalive_connections=None, max_connections=None),
        {"Authorization": f"Bearer {key}"},
    )
    async with (
        AsyncPinion(url, key) as pinion,
        httpx.AsyncClient(headers=headers, limits=limits, timeout=30, trust_env=False) as http,
    ):

        async def plainly(run_key: str) -> object:
            answer = await http.post(
                f"{url}/host/pinion/pins", json={"pins": [{"agent": "support", "runKey": run_key}]}
            )
            return answer.json()["pins"][0]["version"]

        pin = plainly if way == "httpx" else lambda run_key: pinion.pin("support", run_key=run_key)
        await measure(pin, int(tasks), float(seconds))


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
