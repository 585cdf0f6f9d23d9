"""Workers that execute runs themselves: each pins a batch, does the work, and reports the outcomes."""

import argparse
import random
import time
import uuid
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from calls import Refused, Unavailable, ask, endpoint, pinion

T = TypeVar("T")
WORKERS = 4
# A batch keeps its versions through a rollback, so pin no more than a worker is about to run.
BATCH = 25


def retrying(call: Callable[[], T], attempts: int) -> T:
    for attempt in range(attempts - 1):
        try:
            return call()
        except Unavailable:
            time.sleep(0.25 * 2**attempt * random.uniform(1, 1.5))
    return call()


def work(endpoints: dict[str, str], pin: dict[str, str]) -> str:
    try:
        retrying(partial(ask, endpoints, pin["version"], pin["runId"], "Where is my order?"), attempts=3)
    except (Refused, Unavailable):
        return "failed"
    return "completed"


def run_batch(agent: str, endpoints: dict[str, str], keys: list[str]) -> Counter[tuple[str, str]]:
    # A run key's first pin stands, so a retry, or another worker after a crash, gets the same versions.
    pins = retrying(partial(pinion, "pins", [{"agent": agent, "runKey": key} for key in keys]), attempts=6)
    if unknown := {pin["version"] for pin in pins} - endpoints.keys():
        raise Refused(f"no endpoint was given for version {min(unknown)}")
    outcomes = [{"runId": pin["runId"], "status": work(endpoints, pin)} for pin in pins]
    retrying(partial(pinion, "outcomes", outcomes), attempts=6)
    return Counter((pin["version"], outcome["status"]) for pin, outcome in zip(pins, outcomes, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("agent")
    parser.add_argument("endpoints", nargs="+", type=endpoint, metavar="VERSION=URL")
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--job", default=uuid.uuid4().hex, help="the run keys are JOB-0, JOB-1 and so on")
    options = parser.parse_args()

    keys = [f"{options.job}-{number}" for number in range(options.runs)]
    batches = [keys[start : start + BATCH] for start in range(0, len(keys), BATCH)]
    tally: Counter[tuple[str, str]] = Counter()
    try:
        with ThreadPoolExecutor(WORKERS) as workers:
            for counts in workers.map(partial(run_batch, options.agent, dict(options.endpoints)), batches):
                tally += counts
    except (Refused, Unavailable) as error:
        raise SystemExit(str(error)) from None
    for (version, status), count in sorted(tally.items()):
        print(version, status, count)


if __name__ == "__main__":
    main()
