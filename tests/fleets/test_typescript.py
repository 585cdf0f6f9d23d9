"""The TypeScript client, as it is installed, against real servers. The cases are in cases.js."""

import subprocess
import threading

from conftest import through_the_leaders_death, until


def play(project, case, **duties):
    """Does what the case asks for, and returns what else it wrote."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(["node", "cases.js", case], cwd=project, text=True, bufsize=1, **pipes) as node:
        limit, written = threading.Timer(120, node.kill), ""
        limit.start()
        try:
            for line in node.stdout:
                if line.strip() in duties:
                    duties[line.strip()]()
                    node.stdin.write("\n")
                else:
                    written += line
            assert node.wait() == 0, written
        finally:
            limit.cancel()
            node.kill()
    return written


def test_each_run_has_one_pin_and_one_outcome_though_the_leader_dies(three, node_project):
    three.assert_each_ran_once(through_the_leaders_death(three, ["node", "cases.js", "many"], cwd=node_project), 20_000)


def test_a_run_reports_how_it_ended_whatever_it_throws(host, node_project):
    play(node_project, "reports")
    good = host.run("good")
    assert (good["status"], good["score"], good["metrics"]["tokens"]) == ("completed", 0.5, 812)
    assert host.run("error")["error"]["code"] == "TypeError"
    assert [host.run(key)["status"] for key in ("bare", "nothing")] == ["failed", "failed"]


def test_calls_share_a_request_keep_their_traces_fail_alone_and_honour_retry_after(relay, node_project):
    relay.refusals.append("1")
    play(node_project, "batches", refuse=lambda: relay.refusals.append("60"))
    (refused_at, _, first), (again_at, _, again) = relay.seen[:2]
    assert first == again and len(first["pins"]) == 202 and again_at - refused_at >= 1
    assert [path for _, path, _ in relay.seen if path != "/pins"] == ["/agents/support/versions/1.0.0"]


def test_heartbeats_keep_a_run_open_and_tell_it_of_a_withdrawal(host, node_project):
    def outlast_and_withdraw():
        host.call("/pins", {"pins": [{"agent": "support", "runKey": "silent", "deadlineMs": 4000}]})
        until(lambda: host.run("silent")["status"] == "failed")
        host.call("/agents/support/transitions", {"version": "1.0.0", "transition": "pause"})

    play(node_project, "heartbeats", withdraw=outlast_and_withdraw)
    assert host.run("held")["status"] == "completed"


def test_raise(three, node_project):
    play(node_project, "raise", stop=three.stop)


def test_a_process_that_ends_in_an_outage_counts_what_it_loses(host, node_project):
    assert "1 outcomes were not reported" in play(node_project, "unclosed", stop=host.stop)


def test_wait(three, node_project):
    play(node_project, "wait", stop=three.stop, start=three.start)
    assert [three.run(key)["status"] for key in ("before", "during")] == ["completed", "completed"]


def test_primary(three, node_project):
    play(node_project, "primary", stop=three.stop, start=three.start)
    assert [three.run(key)["status"] for key in ("new", "drawn")] == ["completed", "running"]
