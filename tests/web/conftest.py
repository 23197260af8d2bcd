import pytest

from tests.support.modbus import Bus
from tests.support.web import open_site

DEVICES = """
[devices.meter]
line = "bus"
protocol = "modbus-rtu"
station = 1

[devices.dead]
line = "bus"
protocol = "modbus-rtu"
station = 9
timeout_ms = 20

[devices.image]
protocol = "memory"
unit = 100
"""


@pytest.fixture
async def site(tmp_path):
    async with open_site(tmp_path) as site:
        yield site


@pytest.fixture
async def bus(wire):
    return wire(Bus(1))


@pytest.fixture
def devices(bus):
    """A line with a `meter` and a `dead` station, and the memory `image`."""
    return bus.line() + DEVICES
