import asyncio

import httpx2
import pytest
from mcp import Client
from mcp.client.streamable_http import streamable_http_client
from mcp.server.mcpserver import Context, MCPServer
from mcp.server.mcpserver.exceptions import ToolError
from servers import KEY


@pytest.mark.parametrize("mode", ["auto", "legacy"])
def test_the_client_lists_and_calls_tools(host, mode):
    async def use():
        http = httpx2.AsyncClient(headers={"Authorization": f"Bearer {KEY}"}, trust_env=False)
        async with http, Client(streamable_http_client(f"{host.url}/v1/mcp", http_client=http), mode=mode) as client:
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
