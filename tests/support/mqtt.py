"""A Mosquitto on loopback, and a subscriber that keeps all it hears."""

import asyncio
import contextlib
import getpass
import json
from typing import NamedTuple

import aiomqtt

from tests.support.programs import free_port, require, running
from tests.support.waiting import eventually


class Heard(NamedTuple):
    topic: str  # less the prefix
    body: object
    retained: bool


class Observer:
    def __init__(self, client):
        self.client, self.heard = client, []

    async def listen(self):
        with contextlib.suppress(aiomqtt.MqttError):
            async for message in self.client.messages:
                topic = message.topic.value.removeprefix("serial-gateway/")
                if "/write/" not in topic:
                    body = json.loads(message.payload) if message.payload else None
                    self.heard.append(Heard(topic, body, message.retain))

    def bodies(self, topic):
        return [each.body for each in self.heard if each.topic == topic]

    async def sees(self, topic, **wanted):
        """Wait until the topic's latest message has these members, and return it."""

        def latest():
            body = (self.bodies(topic) or [None])[-1]
            return body and wanted.items() <= body.items() and body

        return await eventually(latest)

    async def publish(self, topic, body, **options):
        payload = body if isinstance(body, bytes) else json.dumps(body)
        await self.client.publish(f"serial-gateway/{topic}", payload, qos=1, **options)

    async def retained(self):
        """What the broker holds: it sends that before anything published after the subscription."""
        await self.publish("marker", {"end": True})
        await self.sees("marker")
        return {each.topic: each.body for each in self.heard if each.retained}


class Broker:
    def __init__(self, folder):
        self.port, self._folder = free_port(), folder
        self._stack = contextlib.AsyncExitStack()
        self.process = None

    async def start(self, extra=""):
        """`extra` goes after the open listener on `port`."""
        path = self._folder / "mosquitto.conf"
        path.write_text(
            f"user {getpass.getuser()}\nper_listener_settings true\nmax_queued_messages 0\n"
            f"set_tcp_nodelay true\nlistener {self.port} 127.0.0.1\nallow_anonymous true\n{extra}\n"
        )
        program = running(require("mosquitto"), "-c", path, port=self.port)
        self.process = await self._stack.enter_async_context(program)

    async def stop(self):
        await self._stack.aclose()

    async def observer(self):
        client = aiomqtt.Client("127.0.0.1", self.port, protocol=aiomqtt.ProtocolVersion.V5)
        observer = Observer(await self._stack.enter_async_context(client))
        self._stack.callback(asyncio.create_task(observer.listen()).cancel)
        await client.subscribe("serial-gateway/#")
        return observer

    def table(self, name="a", extra="", port=None):
        return f'[mqtt]\nbroker = "127.0.0.1:{port or self.port}"\nname = "{name}"\n{extra}\n'
