import pytest

from tests.support.xl200 import Former, device_table


@pytest.fixture
async def former(gateway):
    """Starts a device with these features, whose watchdog does not run out unless `keys` say so."""

    async def start(*features, keys="", online=True):
        patience = "" if "watchdog_ms" in keys else "watchdog_ms = 600_000\n"
        running = await gateway(device_table(["watchdog", *features], patience + keys))
        former = Former(running, await running.client())
        if online:
            await former.switch(0, True)
        return former

    return start
