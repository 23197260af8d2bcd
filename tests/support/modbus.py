"""Modbus frames, a device and a TCP client that share no code with the gateway."""

import asyncio
import struct

import fastcrc

from tests.support.waiting import PATIENCE


def rtu(station, pdu):
    body = bytes([station]) + pdu
    return body + fastcrc.crc16.modbus(body).to_bytes(2, "little")


def ascii_frame(station, pdu):
    body = bytes([station]) + pdu
    return b":" + (body + bytes([-sum(body) & 0xFF])).hex().upper().encode() + b"\r\n"


def mbap(transaction, unit, pdu):
    return struct.pack(">HHHB", transaction, 0, len(pdu) + 1, unit) + pdu


def read(address, count=1, function=3):
    return struct.pack(">BHH", function, address, count)


def write_one(address, value):
    return struct.pack(">BHH", 6, address, value)


def write_coil(address, on):
    return struct.pack(">BHH", 5, address, 0xFF00 * bool(on))


def write_many(address, values):
    return struct.pack(f">BHHB{len(values)}H", 16, address, len(values), 2 * len(values), *values)


def packed(values):
    number = sum(bit << i for i, bit in enumerate(values))
    data = number.to_bytes((len(values) + 7) // 8, "little")
    return bytes([len(data)]) + data


def write_coils(address, values):
    return read(address, len(values), 15) + packed(values)


def registers(values, function=3):
    return struct.pack(f">BB{len(values)}H", function, 2 * len(values), *values)


def bits(values, function=1):
    return bytes([function]) + packed(values)


def initial(station, address, count=1):
    """Untouched registers differ by station and address, so a misdelivered reply shows."""
    return [(station * 1000 + a) & 0xFFFF for a in range(address, address + count)]


class Bus:
    """RTU stations with 1,000 registers and coils each, as the `device` of a Wire."""

    def __init__(self, *stations):
        self.words = {station: initial(station, 0, 1000) for station in stations or [1]}
        self.coils = {station: [0] * 1000 for station in self.words}

    def __call__(self, frame):
        station, pdu = frame[0], frame[1:-2]
        if frame != rtu(station, pdu):
            return None
        for each in self.words if station == 0 else ():
            self.execute(each, pdu)
        return rtu(station, self.execute(station, pdu)) if station in self.words else None

    def execute(self, station, pdu):
        function = pdu[0]
        if function not in (1, 2, 3, 4, 5, 6, 15, 16):
            return bytes([function | 0x80, 1])
        address, number = struct.unpack_from(">HH", pdu, 1)
        span = slice(address, address + (1 if function in (5, 6) else number))
        words, coils = self.words[station], self.coils[station]
        if span.stop > 1000:
            return bytes([function | 0x80, 2])
        if function <= 4:
            return (
                bits(coils[span], function) if function <= 2 else registers(words[span], function)
            )
        if function == 5:
            coils[address] = number >> 15
        elif function == 6:
            words[address] = number
        elif function == 15:
            coils[span] = [pdu[6 + i // 8] >> i % 8 & 1 for i in range(number)]
        else:
            words[span] = struct.unpack_from(f">{number}H", pdu, 6)
        return pdu[:5]


class Client:
    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer
        self._transaction = 0

    def send(self, unit, *pdus):
        """Send requests in one write, without waiting. Returns their transaction numbers."""
        numbers = [(self._transaction + 1 + i) & 0xFFFF for i in range(len(pdus))]
        self._transaction = numbers[-1]
        self.writer.write(b"".join(map(mbap, numbers, [unit] * len(pdus), pdus)))
        return numbers

    async def receive(self):
        """The next reply's transaction, unit and PDU."""
        async with asyncio.timeout(PATIENCE):
            transaction, _, length, unit = struct.unpack(">HHHB", await self.reader.readexactly(7))
            return transaction, unit, await self.reader.readexactly(length - 1)

    async def reply(self):
        return (await self.receive())[2]

    async def ask(self, unit, pdu):
        [number] = self.send(unit, pdu)
        transaction, answered, reply = await self.receive()
        assert (transaction, answered) == (number, unit)
        return reply

    async def words(self, unit, address, count=1, function=3):
        reply = await self.ask(unit, read(address, count, function))
        assert reply[:2] == bytes([function, 2 * count]), reply.hex(" ")
        return list(struct.unpack(f">{count}H", reply[2:]))

    async def is_closed(self):
        """Wait for the server's next move, and tell whether that is to close."""
        async with asyncio.timeout(PATIENCE):
            try:
                return await self.reader.read(1) == b""
            except OSError:
                return True
