"""Runs the README's tutorial as it is typed, but for its ports, which must be free ones."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
sys.path.insert(0, str(ROOT / "loadtest/bench"))
from servers import PINION, free_address  # noqa: E402

PORTS = ("7420", "9001")


def test_the_tutorial(tmp_path):
    section = (ROOT / "README.md").read_text().split("## Five minutes")[1].split("\n## ")[0]
    script = "".join(re.findall(r"```sh\n(.*?)```", section, re.DOTALL))
    ports = {port: free_address().split(":")[1] for port in PORTS}
    script = re.sub("|".join(PORTS), lambda found: ports[found[0]], script)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    variables = {
        "PATH": f"{PINION.parent}:{os.environ['PATH']}",
        "HOME": str(tmp_path),
        "PINION_LISTEN": f"127.0.0.1:{ports['7420']}",
    }
    log = tmp_path / "output"
    with log.open("w") as output:
        shell = subprocess.Popen(
            ["bash", "-ec", script], cwd=tmp_path, env=variables, stdout=output, stderr=output, start_new_session=True
        )
        try:
            code = shell.wait(timeout=180)
        finally:
            os.killpg(shell.pid, signal.SIGKILL)
    said = log.read_text()
    assert code == 0, said
    assert "Failed" not in said, said
    for expected in ("Your order has shipped.", "2.0.0 was withdrawn", "2.0.1 is the primary of stable", "/console"):
        assert expected in said
