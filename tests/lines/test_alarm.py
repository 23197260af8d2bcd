import asyncio
from time import monotonic

from gateway.lines.alarm import Alarm


async def test_it_is_never_early_on_a_busy_loop():
    rung = []
    alarm = Alarm(lambda: rung.append(monotonic()))
    for _ in range(100):
        alarm.set(monotonic())  # setting it again must take this one back
        alarm.set(due := monotonic() + 0.00175)
        while not rung:
            await asyncio.sleep(0)
        assert rung.pop() >= due
    alarm.close()
