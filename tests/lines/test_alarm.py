import asyncio
from time import monotonic

from gateway.lines.alarm import Alarm, HeadStart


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


def test_a_head_start_is_bounded_and_never_lets_a_frame_go_early():
    head_start = HeadStart()
    for _ in range(1000):
        head_start.wait_until(0)
    assert 0 < (longest := head_start.seconds) < 0.0003
    head_start.wait_until(due := monotonic() + 0.2)
    assert monotonic() >= due
    assert head_start.seconds < longest
