"""A machine that stops for longer than a guard time, with a late reply waiting to be read."""

import time

import pytest

from tests.support import ls
from tests.support.modbus import Bus, initial, read, registers


@pytest.mark.parametrize("timed_out", [False, True], ids=["before the timeout", "in the guard"])
async def test_a_late_reply_goes_to_no_later_request(gateway, wire, timed_out):
    bus = wire()
    line = bus.line(timeout_ms=300, extra="guard_ms = 300")
    running = await gateway(line + ls.device("modbus-rtu"))
    first, second = await running.client(), await running.client()
    first.send(1, read(0))
    late = Bus()(await bus.next_frame())
    if timed_out:
        assert await first.reply() == b"\x83\x0b"
    bus.device = Bus()
    second.send(1, read(7))
    time.sleep(0.05 if timed_out else 0.35)  # the gateway runs in this thread
    bus.write(late)
    time.sleep(0.4)
    assert await second.reply() in (registers(initial(1, 7)), b"\x83\x0b")
