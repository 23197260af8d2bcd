"""Other processes: our own command, and outside programs."""

import asyncio
import contextlib
import os
import random
import shutil
import socket
import subprocess
import sys

import pytest

from tests.support.waiting import PATIENCE, eventually

COMMAND = [sys.executable, "-m", "gateway"]
_dice = random.SystemRandom()


def free_port():
    """A port below the range that the kernel gives to clients, so none takes it meanwhile."""
    while True:
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", _dice.randrange(12_000, 32_000)))
            return probe.getsockname()[1]


def require(program):
    """The path of an outside program. Without it the test is skipped, and in CI fails."""
    if path := shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin"):
        return path
    return (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")


@contextlib.asynccontextmanager
async def running(*command, port=None, **options):
    """Start a program, wait until it listens on `port`, and kill it afterwards."""
    options = {"stdin": subprocess.DEVNULL, **options}
    process = await asyncio.create_subprocess_exec(*map(str, command), **options)

    def listening():
        assert process.returncode is None, f"{command} ended"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    try:
        if port:
            await eventually(listening)
        yield process
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()


async def run(*command, **options):
    """Run a program to its end. The result has `returncode`, `stdout` and `stderr` as text."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    async with running(*command, **pipes, **options) as process, asyncio.timeout(2 * PATIENCE):
        output = await process.communicate()
    return subprocess.CompletedProcess(command, process.returncode, *map(bytes.decode, output))


async def cli(*arguments, **options):
    """Run `serial-gateway` with these arguments."""
    return await run(*COMMAND, *arguments, **options)
