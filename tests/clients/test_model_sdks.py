"""The `openai` and `anthropic` packages get through the proxy what they get without it."""

import json
import re
import subprocess
from pathlib import Path

import anthropic
import openai
import pytest

HELLO = [{"role": "user", "content": "Hello"}]
CALLS = {
    "chat": lambda client, **more: client.chat.completions.create(messages=HELLO, **more),
    "responses": lambda client, **more: client.responses.create(input="Hello", **more),
    "messages": lambda client, **more: client.messages.create(messages=HELLO, max_tokens=9, **more),
}
# How the call goes, whether it streams, and the error of its run.
CASES = [
    ("good", False, None),
    ("good", True, None),
    ("400", False, "upstream_status"),
    ("429", True, "upstream_status"),
    ("529", False, "upstream_status"),
    ("fails", True, "agent_failed"),
    ("dies", True, "upstream_cut_short"),
]


def client_for(api, base, key):
    if api == "messages":
        return anthropic.Anthropic(base_url=base, api_key=key, max_retries=0)
    return openai.OpenAI(base_url=f"{base}/v1", api_key=key, max_retries=0)


def in_python(api, base, key, request):
    got = []
    try:
        answer = CALLS[api](client_for(api, base, key), **request)
        for item in answer if request["stream"] else [answer]:
            got.append(item.model_dump(warnings=False))
    except Exception as error:
        headers = error.response.headers if hasattr(error, "response") else {}
        # Some messages quote the address or the path that was asked for.
        message = re.sub(r"127.0.0.1:\d+|/host/pinion/proxy/model(?=/)", "", str(error))
        got.append([type(error).__name__, message, headers.get("retry-after"), headers.get("request-id")])
    return got


def in_node(api, base, key, request):
    command = ["node", Path(__file__).with_name("openai.js"), api, base, key, json.dumps(request)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=60).stdout)


@pytest.fixture(scope="module")
def proxy(host, provider):
    return host.deploy("model", "1.0.0", 100, provider)


@pytest.mark.parametrize(("model", "stream", "error"), CASES)
@pytest.mark.parametrize(
    ("ask", "api"), [(in_python, api) for api in CALLS] + [(in_node, "chat"), (in_node, "responses")]
)
def test_an_answer_is_the_same(host, provider, proxy, ask, api, model, stream, error):
    request = {"model": model, "stream": stream}
    direct = ask(api, provider, "unchecked", request)
    assert ask(api, proxy, host.key, request) == direct
    assert error or "Grüße" in str(direct)
    run = host.runs("model")[0]
    assert run.get("error", {}).get("code") == error
    assert error or (run["status"], run["metrics"]["inputTokens"], run["metrics"]["tokens"]) == ("completed", 7, 10)


@pytest.mark.parametrize("ask", [in_python, in_node])
def test_a_caller_that_asks_for_the_token_counts_gets_them(host, proxy, ask):
    request = {"model": "good", "stream": True, "stream_options": {"include_usage": True}}
    assert ask("chat", proxy, host.key, request)[-1]["usage"]["total_tokens"] == 10


@pytest.mark.parametrize(("ask", "api"), [(in_python, "chat"), (in_python, "messages"), (in_node, "responses")])
def test_pinions_own_errors_read_well(host, proxy, ask, api):
    [[name, message, *_]] = ask(api, f"{proxy}-unknown", host.key, {"model": "good", "stream": False})
    assert name == "NotFoundError"
    assert "Pinion: there is no agent" in message
