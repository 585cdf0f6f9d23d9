"""Redis as a team would use it for a pin: `SET key version NX`, synced before its answer."""

import csv
import subprocess
from pathlib import Path

from load import SECONDS, Load
from servers import free_address, running, until

# redis-benchmark puts 12 random digits in each place, so a key has 36 bytes, as Pinion's do.
KEY = "__rand_int__" * 3
CONNECTIONS = 256


def redis_sets(pipeline: int) -> Load:
    port = free_address().split(":")[1]

    def command(folder: Path) -> list[str]:
        durable = ["--appendonly", "yes", "--appendfsync", "always", "--save", ""]
        return ["redis-server", "--bind", "127.0.0.1", "--port", port, "--dir", str(folder), *durable]

    def ask(*words: str) -> str:
        return subprocess.run(["redis-cli", "-p", port, *words], capture_output=True, text=True).stdout.strip()

    def send(count: int) -> Load:
        options = ["-p", port, "-c", str(CONNECTIONS), "-P", str(pipeline), "-n", str(count), "-r", "2000000000"]
        table = subprocess.check_output(["redis-benchmark", *options, "--csv", "SET", KEY, "2.0.0", "NX"], text=True)
        [row] = csv.DictReader(table.splitlines())
        if int(ask("DBSIZE")) < count:
            raise RuntimeError("fewer keys were set than were counted")
        return Load(count, 0, count / float(row["rps"]), float(row["p99_latency_ms"]))

    with running(f"redis://127.0.0.1:{port}", command):
        until(lambda: ask("PING") == "PONG")
        # It takes a count and no duration, so a short run finds the count that lasts as long as a round.
        trial = send(CONNECTIONS * max(100, 10 * pipeline))
        ask("FLUSHALL")
        return send(int(trial.rate * SECONDS))
