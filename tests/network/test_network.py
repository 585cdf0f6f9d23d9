import http.client
import json
import socket
import ssl
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from servers import KEY, PINION, call, free_address, nginx, running, until


def deploy(node, agent, url, protocol="http"):
    agent = f"{node.url}/host/pinion/agents/{agent}"
    call(f"{agent}/versions", {"version": "1.0.0", "endpoint": {"url": url, "protocol": protocol}})
    call(
        f"{agent}/transitions", {"version": "1.0.0", "transition": "promote", "toState": "active", "channel": "stable"}
    )


def invoke(node, agent):
    return call(f"{node.url}/host/pinion/invoke", {"agent": agent, "input": {}})


def address_of(url):
    host, port = url.rstrip("/").rsplit("/", 1)[1].split(":")
    return host, int(port)


def listens(url):
    socket.create_connection(address_of(url)).close()
    return True


@pytest.fixture
def forward_proxy(stack):
    address = free_address()

    def command(folder):
        (folder / "conf").write_text(
            f"Listen 127.0.0.1\nPort {address.split(':')[1]}\nLogLevel Connect\nBasicAuth me se.cret\n"
        )
        return ["tinyproxy", "-d", "-c", str(folder / "conf")]

    proxy = stack.enter_context(running(f"http://me:se%2Ecret@{address}", command))
    until(lambda: listens(f"http://{address}"))
    proxy.count = lambda site: sum(
        "Request (" in line and f":{site.server_port}" in line
        for line in (proxy.folder / "output").read_text().splitlines()
    )
    return proxy


def test_calls_go_through_the_forward_proxy_unless_their_host_is_excepted(node, site, authority, forward_proxy):
    variables = {"HTTPS_PROXY": forward_proxy.url, "HTTP_PROXY": forward_proxy.url, "NO_PROXY": "127.0.0.0/8"}
    variables |= {name.lower(): "" for name in variables}
    host = node(
        "--forward-proxy", "env", "--outbound-ca", authority.file, "--webhook-networks", "127.0.0.1,::1", **variables
    )
    receiver = site({})
    call(f"{host.url}/v1/webhooks", {"url": receiver.url, "events": ["run.completed"]})
    for name, certificate in [("plain", None), ("secure", authority.issue("agent"))]:
        agent = site(name, certificate)
        deploy(host, name, agent.url)
        deploy(host, f"{name}-proxied", agent.url, "proxy")
        assert invoke(host, name)["output"] == call(f"{host.url}/host/pinion/proxy/{name}-proxied/run", {}) == name
        until(lambda agent=agent: forward_proxy.count(agent) == 2)
    until(lambda: receiver.paths and forward_proxy.count(receiver))

    inside = site("inside")
    deploy(host, "inside", inside.url.replace("localhost", "127.0.0.1"))
    assert (invoke(host, "inside")["output"], forward_proxy.count(inside)) == ("inside", 0)
    unasked = node(**variables)
    deploy(unasked, "direct", inside.url)
    assert (invoke(unasked, "direct")["output"], forward_proxy.count(inside)) == ("inside", 0)


def test_the_forward_proxy_is_no_way_around_the_guard(node, site, forward_proxy):
    host, agent = node("--forward-proxy", forward_proxy.url, "--allow-loopback=false"), site({})
    deploy(host, "local", agent.url)
    deploy(host, "local-proxied", agent.url, "proxy")
    assert invoke(host, "local")["error"]["code"] == "egress_denied"
    with pytest.raises(OSError, match="502"):
        call(f"{host.url}/host/pinion/proxy/local-proxied/run", {})
    assert (agent.paths, forward_proxy.count(agent)) == ([], 0)


def test_a_private_authority_is_trusted_only_where_it_is_named(node, site, authority):
    agent, collector = site({}, authority.issue("agent")), site({}, authority.issue("collector"))
    otlp = {"OTEL_EXPORTER_OTLP_ENDPOINT": collector.url, "OTEL_EXPORTER_OTLP_CERTIFICATE": authority.file}
    host = node(**otlp, OTEL_BSP_SCHEDULE_DELAY="20")
    deploy(host, "secure", agent.url)
    assert "UnknownIssuer" in invoke(host, "secure")["error"]["message"]
    until(lambda: "/v1/traces" in collector.paths)


def test_a_renewed_certificate_is_served_and_half_of_one_is_not(stack, authority):
    address, (certificate, key) = free_address(), authority.issue("first")
    flags = ["serve", "--listen", address, "--tls-cert", str(certificate), "--tls-key", str(key)]
    host = stack.enter_context(
        running(f"https://{address}", lambda folder: [str(PINION), *flags, "--data", str(folder / "data")])
    )

    def served():
        context = ssl.create_default_context(cafile=authority.file)
        context.verify_flags = ssl.VERIFY_DEFAULT
        with context.wrap_socket(socket.create_connection(address_of(host.url)), server_hostname="localhost") as tls:
            return tls.getpeercert()["subject"][0][0][1]

    until(lambda: served() == "first")
    renewed = authority.issue("second")
    certificate.write_text(renewed[0].read_text(), "utf-16")
    until(lambda: "the earlier certificate is still served" in (host.folder / "output").read_text())
    assert served() == "first"
    renewed[1].rename(key)
    until(lambda: served() == "second")


def test_gunicorn_closing_idle_connections_costs_no_attempt(node, stack):
    address = free_address()

    def command(folder):
        (folder / "agent.py").write_text(
            "def app(request, respond):\n"
            "    request['wsgi.input'].read()\n"
            "    respond('200 OK', [('Content-Length', '1')])\n"
            "    return [b'1']\n"
        )
        return [sys.executable, "-m", "gunicorn", "-b", address, "--threads", "4", "--chdir", str(folder), "agent:app"]

    gunicorn = stack.enter_context(running(f"http://{address}", command))
    stack.callback(gunicorn.process.wait)
    stack.callback(gunicorn.process.terminate)
    until(lambda: call(gunicorn.url))
    host = node()
    deploy(host, "support", gunicorn.url)
    # The pauses are the input: they are around the 2 s at which gunicorn closes a connection.
    for pause in [0, 1.99, 2.0, 2.01, 3.0]:
        time.sleep(pause)
        with ThreadPoolExecutor(4) as pool:
            for invoked in pool.map(lambda _: invoke(host, "support"), range(4)):
                events = call(f"{host.url}/v1/runs/{invoked['runId']}/events/poll")["events"]
                assert invoked["output"] == 1 and "node.retried" not in [event["type"] for event in events]


def test_an_idle_connection_is_kept_for_as_long_as_the_setting_says(node):
    connection = http.client.HTTPConnection(*address_of(node("--idle-time", "2s").url), timeout=25)
    began = time.monotonic()
    connection.request("GET", "/healthz")
    connection.getresponse().read()
    assert connection.sock.recv(1) == b"" and time.monotonic() - began >= 2


def test_nginx_fronts_an_agent_and_passes_a_stream_on_at_once(node, site, stack):
    host, agent = node(), site({"text": "long " * 100})
    more = f"location /v1/ {{ proxy_pass {host.url}; }} location /agent {{ proxy_pass http://127.0.0.1:{agent.server_port}; }}"
    front = stack.enter_context(nginx(more=more))
    deploy(host, "support", f"{front}agent")
    assert invoke(host, "support")["output"] == agent.answer

    call(
        f"{host.url}/host/pinion/workflows/slow",
        {"nodes": [{"id": "n", "typeId": "core.delay", "config": {"durationMs": 600_000}}]},
        "PUT",
    )
    connection = stack.enter_context(closing(http.client.HTTPConnection(*address_of(front), timeout=25)))
    message = {"messageId": "m", "parts": [], "metadata": {"skillId": "slow"}}
    request = {"jsonrpc": "2.0", "id": 1, "method": "SendStreamingMessage", "params": {"message": message}}
    connection.request("POST", "/v1/a2a", json.dumps(request), {"Authorization": f"Bearer {KEY}"})
    assert b"TASK_STATE_WORKING" in connection.getresponse().readline()
