"""Clients that ask at random, and have the ledger check each answer."""

import asyncio
import contextlib
import socket
import struct
from time import monotonic

from gateway.simulators.base import Simulator
from tests.soak.dialects import DIALECTS, MARKER_UNIT, REFUSED, Question
from tests.soak.ledger import values_of, words_of
from tests.soak.plant import SERIAL_PATIENCE
from tests.support.waiting import PATIENCE

_WRITES, _RESETS, _MOVES = 0.3, 0.03, 0.1  # shares of the requests
_PAUSE = 0.02


class Master:
    """A subclass gives `_send`, and a StreamReader as `_reader`."""

    #: Whether the server may leave a request unanswered.
    _may_miss = True

    def __init__(self, door, ledger, dice):
        self.door, self._ledger, self._dice = door, ledger, dice
        self._dialect = DIALECTS[door.protocol]
        self._heard, self._number = b"", 0
        self._favourite = dice.choice(door.views)

    def _compose(self, view, may_write=True):
        """A question, and the function that checks its answer."""
        start = self._dice.choice([*view.cells])
        cells = [view.cells[start]]
        while len(cells) < 3 and start + 2 * len(cells) in view.cells and self._dice.random() < 0.4:
            cells.append(view.cells[start + 2 * len(cells)])
        ledger, asked, who = self._ledger, monotonic(), self.door.name
        is_write = may_write and view.writable and self._dice.random() < _WRITES
        writes = [ledger.begin_write(cell) for cell in cells] if is_write else []
        ledger.counts["requests"] += 1

        def check(words):
            if words is REFUSED:
                ledger.counts["refused"] += 1
                self._favourite = self._dice.choice(self.door.views)
                return
            ledger.answers.update([view.name, who])
            for write in writes:
                ledger.confirmed(write, who)
            for cell, value in zip([] if writes else cells, values_of(words), strict=True):
                ledger.read(cell, value, asked - view.age, who)

        self._number = (self._number + 1) % 0x10000
        words = words_of(write.value for write in writes)
        return Question(view.unit, start, 2 * len(cells), words, self._number), check

    async def _answers(self, waiting, seconds):
        """Check the answers as they come. Gives whether all came."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while waiting:
                    if not self._take_answer(waiting):
                        if not (data := await self._reader.read(4096)):
                            raise ConnectionResetError
                        self._heard += data
        return not waiting

    def _take_answer(self, waiting):
        for index, (question, check) in enumerate(waiting):
            if found := self._dialect.reply(question, self._heard):
                self._heard = self._heard[found[0] :]
                del waiting[index]
                check(found[1])
                return True
        return False

    async def _ask(self, waiting):
        await self._send(b"".join(self._dialect.frame(question) for question, _ in waiting))
        if await self._answers(waiting, 1.2 * SERIAL_PATIENCE if self._may_miss else PATIENCE):
            return
        self._ledger.counts["met with silence"] += 1
        self._favourite = self._dice.choice(self.door.views)
        if not (self._may_miss and await self._catch_up()):
            self._ledger.violations.append(f"left hanging: {waiting[0][0]}, for {self.door.name}")

    async def _catch_up(self):
        """Guard against a late reply: none can follow the answer to a later request."""
        marker, deadline = Question(MARKER_UNIT, 0, 1), monotonic() + PATIENCE
        while monotonic() < deadline:
            await self._send(self._dialect.frame(marker))
            if await self._answers([(marker, lambda _: None)], SERIAL_PATIENCE):
                return True
        return False

    def _view(self):
        """It stays with a device for a while, or all masters would wait at the slowest."""
        if self._dice.random() < _MOVES:
            self._favourite = self._dice.choice(self.door.views)
        return self._favourite

    async def _step(self):
        await self._ask([self._compose(self._view())])

    async def work(self, going):
        while going() or not self._ledger.answers[self.door.name]:
            await self._step()
            await asyncio.sleep(self._dice.uniform(0, 2 * _PAUSE))


class SerialMaster(Master, Simulator):
    def __init__(self, door, ledger, dice):
        super().__init__(door, ledger, dice)
        self._reader = asyncio.StreamReader()

    def receive(self, data):
        self._reader.feed_data(data)

    async def _send(self, frame):
        self.send(frame)


class TcpMaster(Master):
    """It sends up to `depth` requests at once, and now and then resets its connection."""

    def __init__(self, door, ledger, dice, depth=1):
        super().__init__(door, ledger, dice)
        self._may_miss = self._dialect.SILENT
        self._depth = depth if self._dialect.PIPELINES else 1
        self._writer = None

    async def _send(self, frame):
        if not self._writer:
            self._heard = b""
            self._reader, self._writer = await asyncio.open_connection("127.0.0.1", self.door.place)
        if self._writer.is_closing():
            raise ConnectionResetError
        self._writer.write(frame)

    def _reset(self):
        if writer := self._writer:
            if not writer.is_closing():
                linger = socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
                writer.get_extra_info("socket").setsockopt(*linger)
            writer.transport.abort()
        self._writer = None

    async def _step(self):
        dice = self._dice
        waiting = [self._compose(self._view()) for _ in range(dice.randint(1, self._depth))]
        try:
            if dice.random() > _RESETS:
                await self._ask(waiting)
                return
            frames = b"".join(self._dialect.frame(question) for question, _ in waiting)
            await self._send(frames[: dice.choice([None, dice.randrange(len(frames))])])
            await asyncio.sleep(dice.uniform(0, _PAUSE))
            self._ledger.counts["client resets"] += 1
        except ConnectionError as error:
            violation = f"lost connection: {error!r}, for {self.door.name}"
            self._ledger.require(self.door.name == "restless", violation)
        self._reset()

    async def work(self, going):
        try:
            await super().work(going)
        finally:
            self._reset()

    async def call_the_roll(self):
        """Read from each device until it answers."""
        answers = self._ledger.answers
        try:
            for view in self.door.views:
                before, deadline = answers[view.name], monotonic() + PATIENCE
                while answers[view.name] == before:
                    assert monotonic() < deadline, f"{view.name} no longer answers"
                    await self._ask([self._compose(view, may_write=False)])
                    await asyncio.sleep(_PAUSE)
        finally:
            self._reset()
