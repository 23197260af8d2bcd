"""Every protocol at once, on bad lines. See docs/testing.md."""

import asyncio
import contextlib
import os
import random
from time import monotonic

import pytest

from tests.soak import users
from tests.soak.ledger import Ledger
from tests.soak.masters import SerialMaster, TcpMaster
from tests.soak.plant import Plant
from tests.soak.subject import Subject
from tests.soak.wires import GUARD, TIMEOUT, Mishaps, Pty
from tests.support.waiting import PATIENCE
from tests.support.web import open_site

SECONDS = float(os.environ.get("SOAK_SECONDS", 12))
SEED = int(os.environ.get("SOAK_SEED", 1))
WARM_UP = 0.3  # the share of the run after which usage must be flat
FREEZE_EVERY = 15  # seconds, on average
SPARE_KILOBYTES, SPARE_TASKS = 4096, 2


class Soak:
    def __init__(self, folder, site):
        self.ledger, self._site, self._seeds = Ledger(), site, random.Random(SEED)
        self.plant = Plant(folder, self.ledger, self._seeds.random(), site.port)
        self.subject = Subject(folder, self.plant, site)
        self.ports, self._masters = [*self.plant.ports.values()], []
        for door in self.plant.doors:
            if isinstance(door.place, int):
                depths = [1, 1, 1, 4, 8] * 3 if door.name == "modbus-tcp" else [1, 4]
                self._masters += (TcpMaster(door, self.ledger, self._dice(), n) for n in depths)
            else:
                self._masters.append(master := SerialMaster(door, self.ledger, self._dice()))
                faults = Mishaps(self.ledger.counts, {"corrupt", "noise", "split"})
                self.ports.append(Pty(door.place, master, faults=faults, seed=self._seeds.random()))

    def _dice(self):
        return random.Random(self._seeds.random())

    async def _unplug(self, dice, going):
        # An XL200 that loses its PLC amid a request may take that request again.
        ports = [port for port in self.ports if port is not self.plant.ports["former"]]
        while going():
            await asyncio.sleep(dice.uniform(0.2, 1))
            async with dice.choice(ports).unplugged():
                await asyncio.sleep(dice.uniform(0, 0.6))
            self.ledger.counts["unplugs"] += 1

    async def _reload(self, dice, going):
        changed = set()
        while going():
            await asyncio.sleep(dice.uniform(0.5, 2))
            changed ^= {*dice.sample(self.plant.changeable, 3)}
            await self.subject.reload(changed)
            self.ledger.counts["reloads"] += 1
        await self.subject.reload(changed - {"spare"})

    async def _freeze(self, dice, going):
        while going():
            await asyncio.sleep(0.1)
            if dice.random() < 0.1 / FREEZE_EVERY:
                await self.subject.freeze(TIMEOUT + GUARD + 0.1)
                self.ledger.counts["freezes"] += 1

    async def round(self, seconds):
        """Work for so long, see that all devices are back, and give the gateway's usage at rest."""
        plant, ledger, end = self.plant, self.ledger, monotonic() + seconds

        def going():
            return monotonic() < end and not ledger.violations

        async with asyncio.timeout(seconds + 4 * PATIENCE), asyncio.TaskGroup() as group:
            for work in (
                *(master.work(going) for master in self._masters),
                users.watch_tags(plant, ledger, self._site, going),
                users.message_the_former(plant, ledger, self._site, going),
                users.drive_xmit(plant, ledger, self._dice(), going),
                self._unplug(self._dice(), going),
                self._reload(self._dice(), going),
                self._freeze(self._dice(), going),
            ):
                group.create_task(work)
        await TcpMaster(plant.door("modbus-tcp"), ledger, self._dice()).call_the_roll()
        assert not ledger.violations, "\n".join(ledger.violations)
        return await self.subject.usage()

    def summary(self, *usages):
        yield f"\nsoak of {SECONDS:g} s, seed {SEED}, {len(self._masters)} masters"
        for name, count in sorted(self.ledger.counts.items()):
            yield f"  {name:20}{count:>12,}"
        yield "  answers: " + ", ".join(
            f"{k} {n:,}" for k, n in sorted(self.ledger.answers.items())
        )
        for name, *figures in zip(usages[0]._fields, *usages, strict=True) if usages else ():
            yield f"  {name:20}" + " early, then".join(f"{figure:>12,}" for figure in figures)


@pytest.mark.timeout(0)  # each wait has its own limit
async def test_no_promise_breaks(tmp_path, logs, capsys):
    async with contextlib.AsyncExitStack() as stack:
        soak, usages = Soak(tmp_path, await stack.enter_async_context(open_site(tmp_path))), []
        for port in soak.ports:
            await stack.enter_async_context(port)
        await stack.enter_async_context(soak.subject.running())
        try:
            for share in WARM_UP, 1 - WARM_UP:
                usages.append(await soak.round(share * SECONDS))
        finally:
            with capsys.disabled():
                print(*soak.summary(*usages), f"  log: {soak.subject.log}", sep="\n")
        assert await soak.subject.stop() == 0
    early, late = usages
    assert not soak.ledger.violations
    assert "Traceback" not in soak.subject.log.read_text()
    assert late.kilobytes <= early.kilobytes + SPARE_KILOBYTES
    assert late.descriptors <= early.descriptors
    assert late.tasks <= early.tasks + SPARE_TASKS
