"""The gateway's process: what is done to it, and what it uses."""

import asyncio
import contextlib
import os
import signal
from pathlib import Path
from typing import NamedTuple

from tests.support.programs import COMMAND, running
from tests.support.waiting import PATIENCE, eventually


class Usage(NamedTuple):
    kilobytes: int
    descriptors: int
    tasks: int


class Subject:
    def __init__(self, folder, plant, site):
        self._plant, self._site = plant, site
        self._file, self.log = folder / "plant.toml", folder / "gateway.log"
        self._rest = site.table(writes="tags") + f'[log]\naudit_file = "{folder / "audit.log"}"\n'

    @contextlib.asynccontextmanager
    async def running(self):
        self._file.write_text(self._plant.configuration() + self._rest)
        # SOAK_PACKAGE is a folder with another `gateway` in it, such as one with a planted bug.
        options = {"port": self._site.port, "cwd": os.environ.get("SOAK_PACKAGE")}
        with self.log.open("w") as log:
            async with running(*COMMAND, "run", self._file, stderr=log, **options) as self._process:
                yield

    async def _status(self):
        return await self._site.ask("/api/status")

    async def reload(self, changed=frozenset()):
        reloads = self.log.read_bytes().count(b'"reloaded"')
        self._file.write_text(self._plant.configuration(changed) + self._rest)
        self._process.send_signal(signal.SIGHUP)
        async with asyncio.timeout(PATIENCE):
            while self.log.read_bytes().count(b'"reloaded"') == reloads:
                await asyncio.sleep(0.1)

    async def freeze(self, seconds):
        """As a machine that swaps, or a virtual one that is moved."""
        self._process.send_signal(signal.SIGSTOP)
        await asyncio.sleep(seconds)
        self._process.send_signal(signal.SIGCONT)

    async def usage(self):
        """The least of several looks, since polls and tags go on."""

        async def all_open():
            return all(line["state"] == "up" for line in (await self._status())["lines"].values())

        await eventually(all_open)
        process, looks = Path(f"/proc/{self._process.pid}"), []
        for _ in range(10):
            tasks = (await self._status())["tasks"]
            pages = int((process / "statm").read_text().split()[1])
            kilobytes = pages * os.sysconf("SC_PAGE_SIZE") // 1024
            looks.append(Usage(kilobytes, len(os.listdir(process / "fd")), tasks))
            await asyncio.sleep(0.05)
        return Usage(*map(min, zip(*looks, strict=True)))

    async def stop(self):
        self._process.terminate()
        return await asyncio.wait_for(self._process.wait(), PATIENCE)
