import asyncio
import threading
from contextlib import asynccontextmanager, suppress
from typing import Annotated

import httpx2
import pytest
from mcp import Client
from mcp.client.streamable_http import streamable_http_client
from mcp.server.mcpserver import Context, MCPServer
from mcp.server.mcpserver.exceptions import ToolError
from pydantic import Field
from servers import KEY, call, until


@asynccontextmanager
async def connected(host, mode):
    http = httpx2.AsyncClient(headers={"Authorization": f"Bearer {KEY}"}, trust_env=False)
    async with http, Client(streamable_http_client(f"{host.url}/v1/mcp", http_client=http), mode=mode) as client:
        yield client


@pytest.mark.parametrize("mode", ["auto", "legacy"])
def test_the_client_lists_and_calls_tools(host, mode):
    async def use():
        async with connected(host, mode) as client:
            listed = await client.list_tools()
            assert {"echo", "broken"} <= {tool.name for tool in listed.tools}
            assert listed.cache_scope == "private"
            result = await client.call_tool("echo", {"text": "héllo"})
            assert (result.structured_content, result.is_error) == ({"text": "héllo"}, False)
            assert result.meta["pinion/run"]["wellKnownUrl"] == f"{host.url}/.well-known/openwop"
            failed = await client.call_tool("broken")
            assert failed.is_error and "it broke" in failed.content[0].text
            assert (await client.list_resources()).resources == (await client.list_prompts()).prompts == []

    asyncio.run(use())


@pytest.mark.parametrize("as_json", [False, True])
def test_a_server_is_an_agent(host, serve, as_json):
    server = MCPServer("orders")

    @server.tool()
    def look_up(order: int, context: Context) -> dict[str, str | int]:
        if order < 0:
            raise ToolError("no such order")
        in_message = context.request_context.meta["traceparent"]
        return {"order": order, "inMessage": in_message, "inHeader": context.headers["traceparent"]}

    url, agent = serve(lambda _: server.streamable_http_app(json_response=as_json)), f"orders-{as_json}"
    host.deploy(agent, url=f"{url}/mcp", protocol="mcp", tool="look_up")
    output = host.invoke(agent, {"order": 1042})["output"]
    assert (output["order"], len(output["inMessage"]), output["inHeader"]) == (1042, 55, output["inMessage"])
    error = host.invoke(agent, {"order": -1})["error"]
    assert error["code"] == "tool_failed" and "no such order" in error["message"]


@pytest.mark.parametrize("mode", ["auto", "legacy"])
def test_a_long_call_reports_progress_and_ends_when_it_is_cancelled_or_done(host, mode):
    async def use():
        async with connected(host, mode) as client:
            for ending in ["cancelled", "completed"]:
                name, reports = f"gate-{mode}-{ending}", asyncio.Queue()
                host.put(name, typeId="core.approvalGate")

                async def note(progress, total, message, reports=reports):
                    reports.put_nowait(progress)

                calling = asyncio.create_task(client.call_tool(name, progress_callback=note))
                assert await reports.get() < await reports.get()
                run = f"{host.url}/v1/runs/" + call(f"{host.url}/v1/runs?workflowId={name}")["runs"][0]["runId"]
                if ending == "cancelled":
                    calling.cancel()
                    with suppress(asyncio.CancelledError):
                        await calling
                else:
                    call(f"{run}/interrupts/only", {"resumeValue": {"action": "accept"}})
                    assert not (await calling).is_error
                await asyncio.to_thread(until, lambda run=run, ending=ending: call(run)["status"] == ending)

    asyncio.run(asyncio.wait_for(use(), 120))


def test_arguments_that_a_tool_marks_are_sent_as_headers_too(host, serve):
    server = MCPServer("regions")

    @server.tool()
    def route(
        region: Annotated[str, Field(json_schema_extra={"x-mcp-header": "Region"})],
        context: Context,
        shard: Annotated[int, Field(json_schema_extra={"x-mcp-header": "Shard"})] = 0,
    ) -> dict[str, str]:
        return {name: value for name, value in context.headers.items() if name.startswith("mcp-param")}

    url = serve(lambda _: server.streamable_http_app())
    host.deploy("regions", url=f"{url}/mcp", protocol="mcp", tool="route")
    assert host.invoke("regions", {"region": "eu", "shard": 7})["output"] == {
        "mcp-param-region": "eu",
        "mcp-param-shard": "7",
    }
    assert host.invoke("regions", {"region": "Zürich"})["output"] == {"mcp-param-region": "=?base64?WsO8cmljaA==?="}

    host.deploy("slashed", url=f"{url}/mcp/", protocol="mcp", tool="route")
    assert f"307 Temporary Redirect to {url}/mcp; " in host.invoke("slashed", {})["error"]["message"]


@pytest.mark.parametrize("as_json", [False, True])
def test_a_tool_is_stopped_with_its_run(host, serve, as_json):
    server, began, stopped = MCPServer("slow"), threading.Event(), threading.Event()

    @server.tool()
    async def wait() -> str:
        began.set()
        try:
            return await asyncio.sleep(600, "done")
        finally:
            stopped.set()

    app = server.streamable_http_app(json_response=as_json, json_cancel_on_disconnect=True)
    url, agent = serve(lambda _: app), f"waiter-{as_json:d}"
    host.deploy(agent, url=f"{url}/mcp", protocol="mcp", tool="wait")
    host.put(f"ask-{agent}", typeId="core.identity", agent={"agentId": agent})
    run = host.start(f"ask-{agent}")
    assert began.wait(60)
    call(f"{run}/cancel", {})
    assert stopped.wait(60)
