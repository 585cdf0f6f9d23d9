"""Workers that execute runs themselves. Each asks Pinion for a version, and finds its agent in that version's config."""

import argparse
import json
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from urllib.request import Request, urlopen

from pinion import Pinion, PinionError

WORKERS = 16


def ask(url: str, text: str) -> str:
    """Calls agent.py."""
    with urlopen(Request(url, json.dumps({"input": {"text": text}}).encode()), timeout=20) as answer:
        return str(json.load(answer)["text"])


def work(pinion: Pinion, agent: str, key: str) -> tuple[str, str]:
    # A run key's first pin stands, so a retry, or another worker after a crash, gets the same version.
    run = pinion.run(agent, run_key=key)
    try:
        with run:
            if "url" not in run.config:
                raise SystemExit(f"version {run.version} has no url in its config; publish one with --config url=URL")
            run.metric("characters", len(ask(run.config["url"], "Where is my order?")))
    except OSError:
        return run.version, "failed"
    return run.version, "completed"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("agent")
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--job", default=uuid.uuid4().hex, help="the run keys are JOB-0, JOB-1 and so on")
    options = parser.parse_args()

    keys = [f"{options.job}-{number}" for number in range(options.runs)]
    try:
        with Pinion() as pinion, ThreadPoolExecutor(WORKERS) as workers:
            tally = Counter(workers.map(partial(work, pinion, options.agent), keys))
    except PinionError as error:
        raise SystemExit(str(error)) from None
    for (version, status), count in sorted(tally.items()):
        print(version, status, count)


if __name__ == "__main__":
    main()
