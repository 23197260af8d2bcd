import asyncio
import signal

import pytest

from tests.support.commands import invoke, started
from tests.support.programs import free_port
from tests.support.waiting import PATIENCE
from tests.support.web import open_site


async def test_every_device_comes_online_and_nothing_buries_the_invitation(tmp_path):
    async with (
        open_site(tmp_path) as site,
        started("demo", "--listen", free_port(), "--web", site.port) as demo,
    ):
        assert site.url.encode() in await demo.stdout.readuntil(b"mbpoll")
        async with asyncio.timeout(PATIENCE):
            states = set()
            while states != {"online"}:
                await asyncio.sleep(0.1)
                states = {d["state"] for d in (await site.ask("/api/status"))["devices"].values()}
        demo.send_signal(signal.SIGINT)
        _, log = await demo.communicate()
    assert demo.returncode == 0
    assert b"line open" not in log


@pytest.mark.parametrize("command", [["demo"], ["bridge", "/nonexistent/tty"]])
async def test_a_page_for_other_computers_is_refused_with_a_way_out(command):
    result = await invoke(*command, "--web", "0.0.0.0:8502")
    assert result.exit_code == 2
    assert "ssh -L 8502:127.0.0.1:8502" in result.output
