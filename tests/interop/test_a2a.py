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
from servers import KEY, call, until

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


async def send(client, skill):
    role = types.Role.ROLE_USER if V1 else types.Role.user
    parts, metadata = [text_part("héllo")], {"skillId": skill}
    message = types.Message(message_id=str(uuid.uuid4()), role=role, parts=parts, metadata=metadata)
    [answer] = [
        each async for each in client.send_message(types.SendMessageRequest(message=message) if V1 else message)
    ]
    return answer.task if V1 else answer[0]


def test_the_client_sends_gets_and_cancels(host):
    get, cancel = (types.GetTaskRequest, types.CancelTaskRequest) if V1 else (types.TaskQueryParams, types.TaskIdParams)

    async def use():
        async with httpx.AsyncClient(headers={"Authorization": f"Bearer {KEY}"}, trust_env=False) as http:
            card = await A2ACardResolver(http, host.url).get_agent_card()
            assert {"echo", "broken"} <= {skill.id for skill in card.skills}
            client = ClientFactory(ClientConfig(httpx_client=http)).create(card)
            task = await send(client, "echo")
            part = task.artifacts[0].parts[0]
            assert (state_of(task), (part if V1 else part.root).text) == ("completed", "héllo")
            assert await client.get_task(get(id=task.id)) == task
            assert state_of(await send(client, "broken")) == "failed"

            hasty = ClientFactory(ClientConfig(httpx_client=http, polling=True)).create(card)
            task = await send(hasty, "slow")
            assert state_of(task) == "working"
            assert state_of(await hasty.cancel_task(cancel(id=task.id))) == "canceled"

    asyncio.run(use())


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
        await task.add_artifact([text_part(f"painted {text}")])
        await task.complete()

    async def cancel(self, context, event_queue):
        self.cancelled.set()
        await TaskUpdater(event_queue, context.task_id, context.context_id).cancel()


@pytest.fixture
def painter(host, serve):
    painter = Painter()

    def app(url):
        card = {"name": "painter", "description": "Paints", "version": "1", "capabilities": types.AgentCapabilities()}
        card |= {"default_input_modes": ["text/plain"], "default_output_modes": ["text/plain"], "skills": []}
        if not V1:
            handler = DefaultRequestHandler(painter, InMemoryTaskStore())
            return A2AStarletteApplication(types.AgentCard(url=url, **card), handler).build()
        interface = types.AgentInterface(url=url, protocol_binding="JSONRPC", protocol_version="1.0")
        card = types.AgentCard(supported_interfaces=[interface], **card)
        handler = DefaultRequestHandler(painter, InMemoryTaskStore(), card)
        return Starlette(routes=create_agent_card_routes(card) + create_jsonrpc_routes(handler, "/"))

    painter.name = f"painter-{uuid.uuid4()}"
    host.deploy(painter.name, url=f"{serve(app)}/.well-known/agent-card.json", protocol="a2a")
    host.put("paint", typeId="core.identity", agent={"agentId": painter.name})
    return painter


def test_a_long_task_is_an_agents_answer(host, painter):
    assert host.invoke(painter.name, "a door")["output"] == {"text": "painted a door"}
    assert [len(trace) for trace in painter.traces] == [55]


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
