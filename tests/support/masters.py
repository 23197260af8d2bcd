"""A master of each server protocol. Word N of unit 1 is holding register N, or %DWN."""

import asyncio
import re

from tests.support import ls, modbus
from tests.support.waiting import PATIENCE


class Master:
    """`read` gives values and `write` gives True. A refusal gives the protocol's code instead."""

    KEYS = ""

    def __init__(self, connection):
        self.connection = connection

    async def _ask(self, frame, tail, extra=0):
        self.connection.writer.write(frame)
        async with asyncio.timeout(PATIENCE):
            reader = self.connection.reader
            return await reader.readuntil(tail) + await reader.readexactly(extra)


def _hex(values):
    return "".join(f"{value:04X}" for value in values)


def _words(text):
    return [int(word, 16) for word in re.findall("....", text)]


class Cnet(Master):
    async def _exchange(self, command, start, count, data=""):
        name = f"%DW{start}"
        request = ls.enq(f"01{command}SB{len(name):02X}{name}{count:02X}{data}")
        reply = await self._ask(request, b"\x03", 2)
        text = reply[1:-3].decode()
        assert reply in (ls.ack(text), ls.nak(text))
        return reply == ls.ack(text), text[5:]

    async def read(self, start, count):
        good, body = await self._exchange("r", start, count)
        return _words(body[4:]) if good else body

    async def write(self, start, values):
        good, body = await self._exchange("w", start, len(values), _hex(values))
        return good or body


class LsBus(Master):
    async def _exchange(self, request):
        reply = await self._ask(ls.bus_enq(request), b"\x04")
        text = reply[1:-3].decode()
        assert reply in (ls.bus_ack(text), ls.bus_nak(text))
        return reply == ls.bus_ack(text), text[3:]

    async def read(self, start, count):
        good, body = await self._exchange(f"01R{start:04X}{count}")
        return _words(body) if good else body

    async def write(self, start, values):
        good, body = await self._exchange(f"01W{start:04X}{len(values)}{_hex(values)}")
        return good or body


class Fenet(Master):
    KEYS = "unit = 1\n"

    async def read(self, start, count):
        names = (f"%DW{start + i}" for i in range(count))
        return await ls.FenetClient(self.connection).read(*names)

    async def write(self, start, values):
        data = b"".join(value.to_bytes(2, "little") for value in values)
        return await ls.FenetClient(self.connection).write_bytes(f"%DB{2 * start}", data) or True


class ModbusTcp(Master):
    async def _exchange(self, request):
        return await self.connection.ask(1, request)

    async def read(self, start, count):
        reply = await self._exchange(modbus.read(start, count))
        return _words(reply[2:].hex()) if reply[0] == 3 else reply[1]

    async def write(self, start, values):
        reply = await self._exchange(modbus.write_many(start, values))
        return reply == modbus.read(start, len(values), 16) or reply[1]


class ModbusAscii(ModbusTcp):
    async def _exchange(self, request):
        reply = await self._ask(modbus.ascii_frame(1, request), b"\r\n")
        return bytes.fromhex(reply[3:-4].decode())


class ModbusRtu(ModbusTcp):
    async def _exchange(self, request):
        head = await self._ask(modbus.rtu(1, request), b"\x01", 2)
        rest = 2 + {3: head[2], 16: 3}.get(head[1], 0)
        return (head + await self.connection.reader.readexactly(rest))[1:-2]


MASTERS = {
    "modbus-tcp": ModbusTcp,
    "modbus-rtu": ModbusRtu,
    "modbus-ascii": ModbusAscii,
    "xgt-cnet": Cnet,
    "xgt-fenet": Fenet,
    "ls-bus": LsBus,
}
