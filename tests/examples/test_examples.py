"""Runs examples/ as a user would, and what can be run of deploy/, against real servers."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import textwrap
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.request import Request

import pytest

ROOT = Path(__file__).parents[2]
sys.path.insert(0, str(ROOT / "loadtest/bench"))
from servers import DIRECT, KEY, PINION, call, free_address, pinion, running, until  # noqa: E402

QUESTION = {"text": "Where is my order?"}
OLD_ANSWER = "Your order has shipped."
NEW_ANSWER = "Your order has shipped. It arrives on Thursday."


def listens(address):
    host, port = address.split(":")
    socket.create_connection((host, int(port))).close()
    return True


def run(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


def output(*command):
    done = run(*command)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


FLEET = sys.executable, ROOT / "examples/fleet.py", "support"


def fleet(*flags):
    lines = map(str.split, output(*FLEET, *flags).splitlines())
    return Counter({(version, status): int(count) for version, status, count in lines})


def status():
    return json.loads(output("pinion", "status", "support", "--json"))


def version(number):
    return next(each for each in status()["versions"] if each["version"] == number)


def pins(host):
    runs = call(f"{host}/v1/runs?workflowId=pinion-pin&limit=200")["runs"]
    return Counter((each["agent"]["version"], each["status"]) for each in runs)


@contextmanager
def agent(number, *flags):
    address = free_address()
    command = [sys.executable, str(ROOT / "examples/agent.py"), number, address.split(":")[1], *flags]
    with running(f"http://{address}/", lambda _: command) as server:
        until(lambda: listens(address), 20)
        yield server.url
        assert (server.folder / "output").read_text() == ""


@pytest.fixture(scope="module", autouse=True)
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bin")
    (folder / "pinion").symlink_to(PINION.resolve())
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", os.pathsep.join([str(folder), str(Path(sys.executable).parent), os.environ["PATH"]]))
        patch.setenv("PINION_KEY", KEY)
        patch.setenv("no_proxy", "*")
        yield


@pytest.fixture(scope="module")
def good():
    with agent("1") as old, agent("2") as new:
        yield {"1.0.0": old, "2.0.0": new}


@pytest.fixture(scope="module")
def bad(good):
    with agent("2", "--fail", "0.3") as new:
        yield {**good, "2.0.0": new}


@pytest.fixture(scope="module")
def broken(good):
    with agent("2", "--fail", "1") as new:
        yield {**good, "2.0.0": new}


@pytest.fixture
def host(good, monkeypatch):
    """A server on which 1.0.0 is stable."""
    with pinion(1, "--min-free-disk", "1MiB") as [server]:
        monkeypatch.setenv("PINION_URL", server.url)
        output("pinion", "publish", "support", "1.0.0", "--endpoint", good["1.0.0"], "--config", f"url={good['1.0.0']}")
        output("pinion", "promote", "support", "1.0.0", "--channel", "stable")
        yield server.url


def release(endpoints, percent):
    output(
        "pinion",
        "publish",
        "support",
        "2.0.0",
        "--endpoint",
        endpoints["2.0.0"],
        "--config",
        f"url={endpoints['2.0.0']}",
    )
    output("pinion", "canary", "support", "2.0.0", str(percent))


def invoke(host, given=QUESTION):
    return call(f"{host}/host/pinion/invoke", {"agent": "support", "input": given})


def test_each_version_of_the_agent_gives_its_own_answer(host, good):
    assert invoke(host)["output"] == {"text": OLD_ANSWER}
    release(good, 100)
    assert invoke(host)["output"] == {"text": NEW_ANSWER}
    for given in ({}, {"text": 7}, {"txt": "a typo"}):
        assert invoke(host, given)["status"] == "failed"


def test_retries_do_not_hide_a_bad_agents_failures(host, bad):
    release(bad, 100)
    failed = sum(invoke(host)["status"] == "failed" for _ in range(200))
    assert 25 < failed < 95  # 60, give or take five standard deviations.


def test_the_fleet_reports_what_it_ran_and_a_repeated_job_keeps_its_versions(host, broken):
    release(broken, 50)
    tally = fleet("--runs", "110", "--job", "night")
    assert tally.keys() == {("1.0.0", "completed"), ("2.0.0", "failed")}
    assert tally.total() == 110
    assert pins(host) == tally

    output("pinion", "rollback", "support")
    assert fleet("--runs", "110", "--job", "night") == tally
    assert fleet("--runs", "30") == {("1.0.0", "completed"): 30}


def test_the_fleet_gives_up_with_one_line(host, good, monkeypatch):
    def complaint():
        done = run(*FLEET, "--runs", "1")
        [line] = done.stderr.splitlines()
        assert done.returncode == 1
        return line

    monkeypatch.setenv("PINION_KEY", "not-the-key")
    assert "unauthenticated" in complaint()
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("PINION_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        assert "cannot reach Pinion" in complaint()


def pipeline(endpoint, after_the_eval=lambda: None):
    """Gives the exit code."""
    command = [ROOT / "examples/pipeline.sh", "support", "2.0.0", endpoint, "--steps", "50", "--alpha=0.001%"]
    with subprocess.Popen(command) as script:
        try:
            until(lambda: script.poll() is not None or "canary" in status()["channels"]["stable"], 40)
            after_the_eval()
            until(lambda: fleet("--runs", "200") and script.poll() is not None, 40)
        finally:
            script.kill()
    return script.returncode


def test_the_pipeline_promotes_a_good_version(host, good):
    assert pipeline(good["2.0.0"]) == 0
    assert status()["channels"] == {"stable": {"primary": "2.0.0"}}


def test_the_pipeline_fails_when_a_version_passes_its_eval_and_is_then_withdrawn(host):
    with ExitStack() as serving:
        assert pipeline(serving.enter_context(agent("2")), after_the_eval=serving.close) == 1
    assert version("2.0.0")["state"] == "rolled-back"
    assert status()["channels"] == {"stable": {"primary": "1.0.0"}}


def test_the_pipeline_gives_no_runs_to_a_version_that_fails_its_eval(host, broken):
    assert pipeline(broken["2.0.0"]) == 1
    assert version("2.0.0")["state"] == "test"


def test_a_server_has_every_metric_and_label_of_the_dashboard(host, good):
    release(good, 50)
    fleet("--runs", "50")
    invoke(host)
    output("pinion", "rollback", "support")
    with DIRECT.open(Request(f"{host}/metrics", headers={"Authorization": f"Bearer {KEY}"})) as answer:
        series = re.findall(r"^(\w+)(\{.*\})? ", answer.read().decode(), re.MULTILINE)
    served = {name: set(re.findall(r'(\w+)="', labels)) for name, labels in series}

    dashboard = (ROOT / "deploy/grafana.json").read_text()
    names = set(re.findall(r"pinion_\w+", dashboard))
    assert names and names <= served.keys()
    for panel in json.loads(dashboard)["panels"]:
        for target in panel["targets"]:
            labels = set(re.findall(r"{{(\w+)}}", target["legendFormat"]) + re.findall(r"(\w+)=~", target["expr"]))
            for name in re.findall(r"pinion_\w+", target["expr"]):
                assert labels - {"job", "instance"} <= served[name], panel["title"]


def test_the_statefulsets_script_founds_one_cluster_and_never_a_second():
    script = textwrap.dedent(re.search(r"- \|\n((?: {14}.*\n)+)", (ROOT / "deploy/kubernetes.yaml").read_text())[1])
    hosts = ["127.0.0.2", "127.0.0.3", "127.0.0.4"]
    port, peer_port = (free_address().split(":")[1] for _ in range(2))

    def pod(host):
        return running(
            f"http://{host}:{port}",
            lambda folder: ["env", f"PINION_DATA={folder / 'data'}", "sh", "-euc", script],
            SELF=host,
            NODES=" ".join(hosts),
            FOUND_UNTIL=str(int(time.time()) + 900),
            PINION_LISTEN=f"{host}:{port}",
            PINION_PEER_LISTEN=f"{host}:{peer_port}",
            PINION_MIN_FREE_DISK="1MiB",
        )

    def all_know_the_agent():
        for each in pods:
            until(lambda url=each.url: call(f"{url}/readyz"), 40)
            assert "1.0.0" in output("pinion", "status", "support", "--url", each.url)

    with ExitStack() as stack:
        pods = [stack.enter_context(pod(host)) for host in hosts]
        first, *others = pods
        until(lambda: all(call(f"{each.url}/readyz") for each in pods), 40)
        output("pinion", "publish", "support", "1.0.0", "--url", first.url)
        all_know_the_agent()

        # Pod 0 loses its volume while it may still found.
        first.kill()
        shutil.rmtree(first.folder / "data")
        first.start()
        all_know_the_agent()

        # It loses it again later, with no other node up to say that there is a cluster.
        for each in pods:
            each.kill()
        shutil.rmtree(first.folder / "data")
        (first.folder / "output").unlink()
        first.variables = {**first.variables, "FOUND_UNTIL": str(int(time.time()))}
        first.start()
        until(lambda: "waiting for" in (first.folder / "output").read_text(), 20)
        for each in others:
            each.start()
        all_know_the_agent()
