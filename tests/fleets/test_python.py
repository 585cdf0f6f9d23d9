"""The Python client, against real servers."""

import asyncio
import pickle
import socket
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import pytest
from conftest import KEY, ROOT, through_the_leaders_death, until
from opentelemetry.sdk.trace import TracerProvider
from pinion import AsyncPinion, InvalidError, Pinion, PinionError, RateLimitedError, RefusedError, UnavailableError
from servers import free_address, running


def test_each_run_has_one_pin_and_one_outcome_though_the_leader_dies(three):
    lines = through_the_leaders_death(three, [sys.executable, Path(__file__).with_name("many.py")])
    three.assert_each_ran_once(lines, 20_000)


def test_a_run_reports_how_it_ended_and_feedback_follows(host, caplog):
    key = uuid.uuid4()
    with Pinion() as pinion:
        with pinion.run("support", run_key=key, routing_key=7) as run:
            run.config["model"] = "changed"
            run.metric("tokens", 812)
        pinion.feedback(run.id, score=0.5, metrics={"stars": 4})
        elsewhere = pinion.pin("support", run_key="elsewhere")
        assert (elsewhere.config, elsewhere.unpinned) == ({"model": "model-1.0.0"}, False)
        pinion.report(elsewhere.id, "failed", error="out of tokens")
    seen = host.run(str(key))
    assert (seen["status"], seen["score"], seen["metrics"]["tokens"], seen["metrics"]["stars"]) == (
        "completed",
        0.5,
        812,
        4,
    )
    assert host.run("elsewhere")["error"]["message"] == "out of tokens"
    assert not caplog.text


@dataclass(frozen=True)
class Frozen(Exception):
    pass


class Unprintable(Exception):
    def __str__(self):
        raise RuntimeError


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (ValueError("no such order"), "no such order"),
        (ValueError("\ud800" + "x" * 100_000), "?xxx"),
        (StopIteration(), "StopIteration"),
        (KeyboardInterrupt(), "KeyboardInterrupt"),
        (Frozen(), "Frozen"),
        (Unprintable(), "Unprintable"),
    ],
)
def test_the_users_own_exception_goes_on_and_is_reported(host, error, message):
    with Pinion() as pinion:
        try:
            with pinion.run("support", run_key="key"):
                raise error
        except BaseException as caught:
            assert caught is error
        else:
            pytest.fail("the exception was swallowed")
    seen = host.run("key")["error"]
    assert seen["code"] == type(error).__name__ and seen["message"].startswith(message)


def test_concurrent_calls_share_a_request_and_a_bad_one_fails_alone(host, relay):
    async def main():
        async with AsyncPinion() as pinion:
            bad = [("missing", "key"), ("support", ""), ("support", "é" * 200), ("support", "k" * 5_000_000)]
            bad += [("support", "\ud800"), ("support", None), ("a/b", "key")]
            calls = [*bad, *(("support", number) for number in range(200))]
            results = await asyncio.gather(
                *(pinion.pin(agent, run_key=key) for agent, key in calls), return_exceptions=True
            )
            assert [path for _, path, _ in relay.seen] == ["/pins", "/agents/support/versions/1.0.0"]
            return results

    results = asyncio.run(main())
    assert all(isinstance(error, RefusedError) for error in results[:7])
    assert "missing" in results[0].message and {error.code for error in results[1:7]} == {"validation_error"}
    assert {run.version for run in results[7:]} == {"1.0.0"}
    assert str(pickle.loads(pickle.dumps(results[0]))) == str(results[0])


def test_a_bad_number_is_refused_at_once_and_does_not_cost_the_outcome(host):
    with Pinion() as pinion, pinion.run("support", run_key="key") as run:
        for name, value in [("cost", -1), ("cost", float("nan")), ("cost", "1"), ("cost", None), ("a b", 1)]:
            with pytest.raises(InvalidError):
                run.metric(name, value)
    assert host.run("key")["status"] == "completed"


def test_bad_settings_name_their_cause(host, monkeypatch):
    for name, value in {
        "url": "ftp://host",
        "on_outage": "ignore",
        "timeout": 0,
        "ca_cert": "missing.pem",
        "key": "",
    }.items():
        with pytest.raises(InvalidError, match=name):
            Pinion(**{name: value})
    with Pinion(key="not-the-key") as pinion, pytest.raises(RefusedError) as refusal:
        pinion.pin("support", run_key="key")
    assert refusal.value.code == "unauthenticated"


def test_a_session_keeps_its_version_and_invoke_gives_the_output(host):
    address = free_address()
    with running(address, lambda _: [sys.executable, str(ROOT / "examples/agent.py"), "1", address.split(":")[1]]):
        until(lambda: socket.create_connection(address.split(":")).close() is None)
        with Pinion() as pinion:
            assert pinion.pin("support", run_key=1, session_key="chat").version == "1.0.0"
            host.release("2.0.0", 100, endpoint={"url": f"http://{address}/"})
            assert pinion.pin("support", run_key=2, session_key="chat").version == "1.0.0"
            assert pinion.invoke("support", {}, session_key="chat").version == "1.0.0"
            assert pinion.invoke("support", {"text": "My order?"}).output == {"text": "Your order has shipped."}
            assert pinion.invoke("support", {}).status == "failed"


def test_each_pin_of_a_batch_joins_its_callers_trace(host, relay):
    tracer = TracerProvider().get_tracer("test")

    async def traced(pinion, key):
        with tracer.start_as_current_span("order") as span:
            run = await pinion.pin("support", run_key=key)
        assert run.traceparent[3:35] == f"{span.get_span_context().trace_id:032x}"

    async def main():
        async with AsyncPinion() as pinion:
            await asyncio.gather(*(traced(pinion, key) for key in range(20)))

    asyncio.run(main())
    assert [len(body["pins"]) for _, path, body in relay.seen if path == "/pins"] == [20]


def test_retry_after_is_honoured(host, relay):
    relay.refusals.append("1")
    with Pinion() as pinion:
        pinion.pin("support", run_key="key")
    assert relay.seen[1][0] - relay.seen[0][0] >= 1
    relay.refusals.append("60")
    with Pinion(timeout=2) as pinion, pytest.raises(RateLimitedError, match="slow down"):
        pinion.pin("support", run_key="key")


def test_a_node_that_hangs_is_left_for_another(host):
    with (
        socket.create_server(("127.0.0.1", 0)) as hung,
        Pinion([f"127.0.0.1:{hung.getsockname()[1]}", host.urls], KEY, timeout=6) as pinion,
    ):
        assert pinion.pin("support", run_key="key").version == "1.0.0"


def test_raise_gives_up_and_counts_the_outcomes_that_it_loses(three, caplog):
    with Pinion(timeout=2, buffer=3) as pinion:
        runs = [pinion.pin("support", run_key=number) for number in range(5)]
        three.stop()
        for call in (lambda: pinion.pin("support", run_key="late"), lambda: pinion.invoke("support", {})):
            with pytest.raises(UnavailableError, match="cannot reach Pinion"):
                call()
        for run in runs:
            run.complete()
        assert not pinion.flush()
    assert "2 outcomes were not reported to Pinion: the buffer of 3 was full" in caplog.text
    assert "3 outcomes were not reported to Pinion: the client stopped" in caplog.text


def test_outcomes_that_are_refused_or_outlive_their_loop_are_counted(host, caplog):
    with Pinion() as pinion:
        pinion.feedback("no-such-run", score=1)
    assert "1 outcomes were not reported" in caplog.text
    caplog.clear()

    async def never_closed():
        async with AsyncPinion().run("support", run_key="key"):
            host.stop()

    asyncio.run(never_closed())
    assert "1 outcomes were not reported to Pinion: the client stopped" in caplog.text


def test_wait_outlasts_an_outage_and_so_do_outcomes(three, caplog):
    with Pinion(on_outage="wait", timeout=1) as pinion, ThreadPoolExecutor() as pool:
        before = pinion.pin("support", run_key="before")
        three.stop()
        before.complete()
        waiting = pool.submit(pinion.pin, "support", run_key="during")
        until(lambda: caplog.text.count("waiting for Pinion") >= 2)
        assert not waiting.done()
        three.start()
        assert not waiting.result().unpinned
        until(pinion.flush)
        assert three.run("before")["status"] == "completed"

        three.stop()
        caplog.clear()
        waiting = pool.submit(pinion.pin, "support", run_key="closed")
        until(lambda: "waiting for Pinion" in caplog.text)
        pinion.close()
        with pytest.raises(PinionError, match="closed"):
            waiting.result()


def test_primary_runs_unpinned_and_reports_only_what_it_can_then_pin(three, caplog):
    with Pinion(on_outage="primary", timeout=2) as pinion:
        three.pins(["on-another"])
        pinion.pin("support", run_key="first")
        three.release("2.0.0", 100)
        pinion.pin("support", run_key="second")
        three.release("3.0.0", 50)
        drawn = next(key for key in map(str, count()) if three.pins([key])[0]["version"] == "2.0.0")
        three.stop()
        for key in ("new", "on-another", drawn):
            with pinion.run("support", run_key=key, session_key="chat") as run:
                assert (run.unpinned, run.id, run.version, run.config) == (
                    True,
                    None,
                    "2.0.0",
                    {"model": "model-2.0.0"},
                )
                run.metric("tokens", 5)
        with pytest.raises(UnavailableError):
            pinion.pin("never-seen", run_key="key")

        three.start()
        until(pinion.flush)
        keys = count(1000)
        until(lambda: not pinion.pin("support", run_key=next(keys)).unpinned)
    new = three.run("new")
    assert (new["version"], new["status"], new["metrics"]["tokens"], new.get("channel")) == (
        "2.0.0",
        "completed",
        5,
        None,
    )
    assert [three.run(key)["status"] for key in ("on-another", drawn)] == ["running", "running"]
    assert sum(record.args[0] for record in caplog.records if "could not be pinned" in record.getMessage()) == 2


def test_primary_does_not_run_on_a_version_that_it_knows_to_be_paused(host):
    host.release("2.0.0", 99)
    with Pinion(on_outage="primary", timeout=2) as pinion:
        earlier = next(key for key in map(str, count()) if host.pins([key])[0]["version"] == "2.0.0")
        host.call("/agents/support/transitions", {"version": "1.0.0", "transition": "pause"})
        pinion.pin("support", run_key=earlier)
        host.stop()
        with pytest.raises(UnavailableError):
            pinion.pin("support", run_key="key")


def test_heartbeats_keep_a_run_open_and_tell_it_of_a_withdrawal(host):
    host.release("2.0.0", 100)
    with Pinion() as pinion, pinion.run("support", run_key="held", deadline=3) as run:
        pinion.pin("support", run_key="let-go", deadline=4)
        until(lambda: host.run("let-go")["status"] == "failed")
        assert (host.run("held")["status"], run.withdrawn) == ("running", False)
        host.call("/agents/support/transitions", {"version": "2.0.0", "transition": "rollback"})
        until(lambda: run.withdrawn)
        assert pinion.pin("support", run_key="held").withdrawn
    assert host.run("held")["status"] == "completed"
