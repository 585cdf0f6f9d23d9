"""Runs once with `a2a-sdk` 1, which speaks A2A 1.0, and once with 0.3. `.ci/run` shows how."""

import asyncio
import threading
import uuid
from importlib.metadata import version

import httpx
import pytest
from a2a import types
from a2a.client import A2ACardResolver, ClientConfig, ClientFactory
from a2a.server.agent_execution import AgentExecutor
from a2a.server.request_handlers import DefaultRequestHandler
from a2a.server.tasks import InMemoryTaskStore, TaskUpdater
from conftest import Host
from servers import KEY, call, pinion, until

V1 = version("a2a-sdk").startswith("1.")
if V1:
    from a2a.helpers import new_task_from_user_message as new_task
    from a2a.server.routes import create_agent_card_routes, create_jsonrpc_routes
    from starlette.applications import Starlette
else:
    from a2a.server.apps import A2AStarletteApplication
    from a2a.utils import new_task


def text_part(text):
    return types.Part(text=text) if V1 else types.Part(root=types.TextPart(text=text))


def state_of(task):
    return types.TaskState.Name(task.status.state)[11:].lower() if V1 else task.status.state.value


def sending(client, skill):
    role = types.Role.ROLE_USER if V1 else types.Role.user
    parts, metadata = [text_part("héllo")], {"skillId": skill}
    message = types.Message(message_id=str(uuid.uuid4()), role=role, parts=parts, metadata=metadata)
    return client.send_message(types.SendMessageRequest(message=message) if V1 else message)


async def send(client, skill):
    [answer] = [each async for each in sending(client, skill)]
    return answer.task if V1 else answer[0]


def gist(event):
    """The state that an event of a stream gives, or the text of its artifact."""
    inner = getattr(event, event.WhichOneof("payload")) if V1 else event[1] or event[0]
    if not hasattr(inner, "artifact"):
        return state_of(inner).replace("_", "-")
    part = inner.artifact.parts[0]
    return (part if V1 else part.root).text


def test_the_client_sends_gets_and_cancels(host):
    get, cancel = (types.GetTaskRequest, types.CancelTaskRequest) if V1 else (types.TaskQueryParams, types.TaskIdParams)

    async def use():
        async with httpx.AsyncClient(headers={"Authorization": f"Bearer {KEY}"}, trust_env=False) as http:
            card = await A2ACardResolver(http, host.url).get_agent_card()
            assert {"echo", "broken"} <= {skill.id for skill in card.skills}
            client = ClientFactory(ClientConfig(httpx_client=http, streaming=False)).create(card)
            task = await send(client, "echo")
            part = task.artifacts[0].parts[0]
            assert (state_of(task), (part if V1 else part.root).text) == ("completed", "héllo")
            assert await client.get_task(get(id=task.id)) == task
            assert state_of(await send(client, "broken")) == "failed"

            hasty = ClientFactory(ClientConfig(httpx_client=http, streaming=False, polling=True)).create(card)
            task = await send(hasty, "slow")
            assert state_of(task) == "working"
            assert state_of(await hasty.cancel_task(cancel(id=task.id))) == "canceled"

    asyncio.run(use())


def test_the_client_streams_drops_and_subscribes_again_on_another_node(serve):
    async def use(first, second):
        async with httpx.AsyncClient(headers={"Authorization": f"Bearer {KEY}"}, trust_env=False, timeout=60) as http:
            cards = [await A2ACardResolver(http, node.url).get_agent_card() for node in (first, second)]
            here, there = (ClientFactory(ClientConfig(httpx_client=http)).create(card) for card in cards)
            stream = sending(here, "steps")
            opening = await anext(stream)
            task = (opening.task if V1 else opening[0]).id
            assert gist(opening) == "working"
            await stream.aclose()
            first.kill()

            run = f"{second.url}/v1/runs/{task}"
            events = (
                there.subscribe(types.SubscribeToTaskRequest(id=task))
                if V1
                else there.resubscribe(types.TaskIdParams(id=task))
            )
            assert gist(await anext(events)) == "working"
            may_go_on.set()
            assert gist(await anext(events)) == "input-required"
            call(f"{run}/interrupts/gate", {"resumeValue": {"action": "accept"}})
            assert [gist(event) async for event in events] == ["héllo", "completed"]
            assert [gist(event) async for event in sending(there, "echo")] == ["working", "héllo", "completed"]
            if V1:
                listed = await there.list_tasks(types.ListTasksRequest(page_size=5))
                assert (listed.total_size, listed.tasks[1].id, listed.next_page_token) == (2, task, "")

    may_go_on = threading.Event()

    async def held(scope, receive, send):
        if scope["type"] == "http":
            await asyncio.to_thread(may_go_on.wait, 120)
            await send({"type": "http.response.start", "status": 200})
            await send({"type": "http.response.body", "body": b"{}"})

    with pinion(3, "--min-free-disk", "1MiB") as [leader, first, second]:
        until(lambda: all(node["voter"] for node in call(f"{leader.url}/host/pinion/cluster")["nodes"]))
        host = Host(leader.url)
        host.deploy("held", url=serve(lambda _: held))
        echo = {"typeId": "core.identity", "inputs": {"text": {"type": "variable", "variableName": "text"}}}
        host.put("echo", **echo)
        nodes = [{"id": "work", "typeId": "core.identity", "agent": {"agentId": "held"}}]
        nodes += [{"id": "gate", "typeId": "core.approvalGate"}, {"id": "last", **echo}]
        edges = [{"id": a, "sourceNodeId": a, "targetNodeId": b} for a, b in [("work", "gate"), ("gate", "last")]]
        call(f"{leader.url}/host/pinion/workflows/steps", {"nodes": nodes, "edges": edges}, "PUT")
        asyncio.run(asyncio.wait_for(use(first, second), 120))


class Painter(AgentExecutor):
    def __init__(self):
        self.traces, self.cancelled = [], threading.Event()

    async def execute(self, context, event_queue):
        self.traces.append(context.message.metadata["openwop"]["traceparent"])
        if not context.current_task:
            await event_queue.enqueue_event(new_task(context.message))
        task, text = TaskUpdater(event_queue, context.task_id, context.context_id), context.get_user_input()
        if text == "ask":
            return await task.requires_input(task.new_agent_message([text_part("Which colour?")]))
        await task.start_work()
        await asyncio.sleep(600 if text == "for ever" else 0.2)
        await task.add_artifact([text_part("pain")], "picture")
        await task.add_artifact([text_part(f"ted {text}")], "picture", append=True)
        await task.complete()

    async def cancel(self, context, event_queue):
        self.cancelled.set()
        await TaskUpdater(event_queue, context.task_id, context.context_id).cancel()


@pytest.fixture(params=[False, True], ids=["polled", "streamed"])
def painter(host, serve, request):
    painter = Painter()
    painter.streams, painter.asked = request.param, bytearray()

    def noting(app):
        async def noted(scope, receive, send):
            async def receive_noting():
                message = await receive()
                painter.asked += message.get("body", b"")
                return message

            await app(scope, receive_noting, send)

        return noted

    def app(url):
        card = {"name": "painter", "description": "Paints", "version": "1"}
        card |= {"capabilities": types.AgentCapabilities(streaming=painter.streams)}
        card |= {"default_input_modes": ["text/plain"], "default_output_modes": ["text/plain"], "skills": []}
        if not V1:
            handler = DefaultRequestHandler(painter, InMemoryTaskStore())
            return A2AStarletteApplication(types.AgentCard(url=url, **card), handler).build()
        interface = types.AgentInterface(url=url, protocol_binding="JSONRPC", protocol_version="1.0")
        card = types.AgentCard(supported_interfaces=[interface], **card)
        handler = DefaultRequestHandler(painter, InMemoryTaskStore(), card)
        return Starlette(routes=create_agent_card_routes(card) + create_jsonrpc_routes(handler, "/"))

    painter.name = f"painter-{uuid.uuid4()}"
    host.deploy(painter.name, url=f"{serve(lambda url: noting(app(url)))}/.well-known/agent-card.json", protocol="a2a")
    host.put("paint", typeId="core.identity", agent={"agentId": painter.name})
    return painter


def test_a_long_task_is_an_agents_answer(host, painter):
    assert host.invoke(painter.name, "a door")["output"] == {"text": "painted a door"}
    assert [len(trace) for trace in painter.traces] == [55]
    assert (b"subscribe" in painter.asked.lower()) == (painter.streams and V1)


def test_its_question_waits_for_a_person(host, painter):
    run = host.start("paint", text="ask")
    until(lambda: call(run)["status"] == "waiting-input")
    call(f"{run}/interrupts/only", {"resumeValue": {"answers": {"answer": "blue"}}})
    until(lambda: "completedAt" in call(run))
    assert call(f"{run}/events/poll")["events"][-1]["payload"] == {"outputs": {"text": "painted blue"}}


def test_it_is_cancelled_with_its_run(host, painter):
    run = host.start("paint", text="for ever")
    until(lambda: painter.traces)
    call(f"{run}/cancel", {})
    assert painter.cancelled.wait(60)
