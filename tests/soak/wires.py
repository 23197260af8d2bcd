"""The far ends of the gateway's lines, with their faults."""

import asyncio
import contextlib
from time import monotonic

from gateway.simulators.base import Faults
from gateway.simulators.port import SimulatedPort

TIMEOUT, LATE, GUARD = 0.15, 0.25, 1.2  # seconds
_STALL = 0.3
_SHARES = {"drop": 0.003, "corrupt": 0.01, "noise": 0.05, "split": 0.05, "late": 0.015}
ALL_FAULTS = frozenset(_SHARES)


class Mishaps(Faults):
    """At most one fault a transmission, each of them counted."""

    def __init__(self, counts, kinds):
        super().__init__()
        self._counts, self._kinds = counts, sorted(kinds)
        self._late_until = 0

    def apply(self, data, dice):
        kind = next((kind for kind in self._kinds if dice.random() < _SHARES[kind]), None)
        if kind is None or monotonic() < self._late_until:  # delays must not add up
            return [(0, data)]
        self._counts[f"fault: {kind}"] += 1
        self._late_until = monotonic() + LATE * (kind == "late")
        return Faults(**{kind: 1}, late_seconds=LATE).apply(data, dice)


class Pty(SimulatedPort):
    """When this process has stalled it loses its replies, which might come later than the guard."""

    _awake_at = _mute_until = 0

    @property
    def address(self):
        return self.path

    async def __aenter__(self):
        await super().__aenter__()
        self._tasks.append(asyncio.create_task(self._watch()))
        return self

    async def _watch(self):
        while True:
            self._has_stalled()
            await asyncio.sleep(_STALL / 6)

    def _has_stalled(self):
        now = monotonic()
        if self._awake_at and now > self._awake_at + _STALL:
            self._mute_until = now + _STALL
            self._output.clear()
        self._awake_at = now
        return now < self._mute_until

    def _write(self, data):
        if not self._has_stalled():
            super()._write(data)

    @contextlib.asynccontextmanager
    async def unplugged(self):
        self.unplug()
        yield
        self.plug()


class Socket:
    """A Modbus TCP or FEnet device on loopback."""

    def __init__(self, simulator, protocol, port, faults, dice):
        self._simulator, self._faults, self._dice = simulator, faults, dice
        self._is_fenet = protocol == "xgt-fenet"
        self._port, self._writers = port, set()
        self.address = f"tcp://127.0.0.1:{self._port}"

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._converse, "127.0.0.1", self._port)
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for writer in self._writers:
            writer.transport.abort()

    @contextlib.asynccontextmanager
    async def unplugged(self):
        await self.__aexit__()
        yield
        await self.__aenter__()

    async def _converse(self, reader, writer):
        self._writers.add(writer)
        with contextlib.closing(writer), contextlib.suppress(asyncio.IncompleteReadError, OSError):
            while True:
                head = await reader.readexactly(20 if self._is_fenet else 6)
                size = int.from_bytes(head[17:15:-1] if self._is_fenet else head[4:])
                frame, replies = head + await reader.readexactly(size), []
                self._simulator.send = replies.append
                self._simulator.receive(frame)
                await transmit(writer, self._faults.apply(replies[0], self._dice))
        self._writers.remove(writer)


async def transmit(writer, pieces):
    for pause, piece in pieces:
        if pause:
            await asyncio.sleep(pause)
        if not writer.is_closing():
            writer.write(piece)
