import asyncio

from gateway.service import notify
from tests.support.waiting import eventually


async def test_the_watchdog_starves_when_a_lines_task_has_died(gateway, wire, logs, monkeypatch):
    fed = []
    monkeypatch.setenv("WATCHDOG_USEC", "30000")
    monkeypatch.setattr(notify, "notify", fed.append)
    bus = wire()
    bus.unplug()  # a missing port is no reason to restart
    running = await gateway(bus.line(), 'default_line = "bus"')
    feeder = asyncio.create_task(notify.feed_watchdog(lambda: running.plant.alive))
    await eventually(lambda: fed)
    running.plant.line("bus")._task.cancel()
    await eventually(lambda: not running.plant.alive)
    fed.clear()
    await eventually(lambda: sum("watchdog" in event["event"] for event in logs) >= 2)
    feeder.cancel()
    assert fed == []
