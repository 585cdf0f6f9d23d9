"""What `pinion load` itself costs."""

import json
import os
import subprocess
from typing import Any

from load import SECONDS, Load, canary, compare, pins
from servers import KEY, PINION, pinion


def pinion_load(url: str, *options: str) -> tuple[dict[str, Any], float]:
    """Its report, and the most memory that it took, in MB."""
    command = [str(PINION), "load", "support", "--url", url, "--key", KEY, "--json", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        assert process.stdout is not None
        report = json.load(process.stdout)
        return report, os.wait4(process.pid, 0)[2].ru_maxrss * 1024 / 1e6


def generator() -> None:
    def flat_out(seconds: int) -> Load:
        with pinion(1) as [server]:
            canary(server.url)
            report, megabytes = pinion_load(server.url, f"--duration={seconds}s", "--connections=256")
        if not report["passed"]:
            raise RuntimeError(f"a check failed: {report['checks']}")
        print(f"pinion load, for {seconds} s: {report['pins']:,} pins in {megabytes:.0f} MB")
        return Load(report["pins"], report["failed"], report["seconds"], report["latencyMs"]["p99"])

    compare({"wrk": lambda: pins(1, 0, "pin"), "pinion load": lambda: flat_out(SECONDS)}, alternating=True)
    flat_out(10 * SECONDS)
