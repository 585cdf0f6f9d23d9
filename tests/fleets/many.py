"""20,000 runs from threads and tasks, in processes that are forked from one which has used its clients."""

import asyncio
import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from pinion import AsyncPinion, Pinion

threaded, tasked = Pinion(timeout=60), AsyncPinion(timeout=60)


def work(run, key):
    fails = key.endswith("7")
    assert run.config == {"model": f"model-{run.version}"}
    os.write(1, f"{key} {run.id} {run.version} {'failed' if fails else 'completed'}\n".encode())
    run.metric("tokens", 10)
    if fails:
        raise LookupError(key)


def on_threads(name, count):
    def one(key):
        with suppress(LookupError), threaded.run("support", run_key=key) as run:
            work(run, key)

    # It is never closed: the end of the process must send what is left.
    with ThreadPoolExecutor(50) as pool:
        list(pool.map(one, [f"{name}-{number}" for number in range(count)]))


def on_tasks(name, count):
    async def some(keys):
        for key in keys:
            with suppress(LookupError):
                async with tasked.run("support", run_key=key) as run:
                    work(run, key)

    async def main():
        keys = [f"{name}-{number}" for number in range(count)]
        async with tasked:
            await asyncio.gather(*(some(keys[start::100]) for start in range(100)))

    asyncio.run(main())


if __name__ == "__main__":
    on_threads("before", 500)
    on_tasks("earlier", 500)
    forked = multiprocessing.get_context("fork")
    children = [
        forked.Process(target=run, args=(f"child{n}", 4000)) for n, run in enumerate([on_threads, on_tasks] * 2)
    ]
    for child in children:
        child.start()
    on_threads("meanwhile", 3000)
    for child in children:
        child.join()
        assert child.exitcode == 0
