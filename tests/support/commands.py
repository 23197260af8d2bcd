"""Our commands against a gateway that runs in the test's own process."""

import asyncio
import contextlib
import os
import subprocess

from click.testing import CliRunner

from gateway.cli.main import main
from tests.support.programs import COMMAND, free_port, running
from tests.support.waiting import PATIENCE

TOKEN = "0123456789abcdef"
METER = '[devices.meter]\nline = "bus"\nprotocol = "modbus-rtu"\nstation = 1\n'


class Remote:
    """`table` goes into the gateway's configuration, and commands then reach that gateway."""

    def __init__(self, folder, writes="all"):
        self.port, self.token_file = free_port(), folder / "token"
        self.token_file.write_text(f"{TOKEN}\n")
        self.table = (
            f'[web]\nlisten = {self.port}\nwrites = "{writes}"\ntoken = {{ file = "token" }}\n'
        )
        self.env = {"SERIAL_GATEWAY_ADDRESS": str(self.port), "SERIAL_GATEWAY_TOKEN": TOKEN}

    async def __call__(self, *arguments, **env):
        return await invoke(*arguments, **self.env | env)


async def invoke(*arguments, **env):
    """Run a command that handles no signals on a thread, which saves starting a process."""
    words = [*map(str, arguments)]
    return await asyncio.to_thread(CliRunner().invoke, main, words, env=env, catch_exceptions=False)


@contextlib.asynccontextmanager
async def started(*arguments, env=(), **options):
    """A command that runs until it is stopped, with its output in pipes."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
    env = os.environ | dict(env)
    async with (
        running(*COMMAND, *arguments, env=env, **options) as process,
        asyncio.timeout(2 * PATIENCE),
    ):
        yield process
