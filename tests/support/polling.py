"""A plant for polls and tags: a meter on a line, and memory as unit 100."""

import struct

import pytest

from gateway.config.base import Ref
from gateway.config.load import ConfigError, loads
from tests.support.modbus import rtu
from tests.support.waiting import eventually

IMAGE = '[devices.image]\nprotocol = "memory"\nunit = 100\n'
LINE = '[lines.bus]\nport = "/dev/serial/by-id/a"\n'
STALE = b"\x83\x0b"


def meter(extra=""):
    return f'[devices.meter]\nline = "bus"\nprotocol = "modbus-rtu"\nstation = 1\n{extra}\n'


def poll(source, target, *keys, name="p"):
    return "\n".join([f"[polls.{name}]", f'from = "{source}"', f'to = "{target}"', *keys, ""])


def status(running, name="p"):
    return running.plant.parts[Ref("polls", name)].status()


async def runs(running, more=3, name="p"):
    """Wait until a poll has run so many more times, with whatever result."""

    def count():
        return status(running, name)["successes"] + status(running, name)["errors"]

    goal = count() + more
    await eventually(lambda: count() >= goal)


def requests(wire, *functions):
    """The function, address and count (or value) of each frame on a line."""
    every = [struct.unpack_from(">BHH", frame, 1) for frame in wire.frames]
    return [each for each in every if not functions or each[0] in functions]


class Moody:
    """A device that can be told to refuse everything, as if it had failed, without a timeout."""

    def __init__(self, device):
        self.device, self.code = device, 0

    def __call__(self, frame):
        return (
            rtu(frame[0], bytes([frame[1] | 0x80, self.code])) if self.code else self.device(frame)
        )


def mistakes(text, *path):
    with pytest.raises(ConfigError) as caught:
        loads(text, *path)
    return str(caught.value)
