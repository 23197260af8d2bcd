"""Requests and replies of each server protocol, written without the gateway's codecs."""

import re
import struct
from dataclasses import dataclass

from tests.support import ls, modbus

#: A memory that only tells a master that the server is done with its earlier requests.
MARKER_UNIT = 101
REFUSED = "refused"


@dataclass
class Question:
    """A read, or with `words` a write."""

    unit: int
    start: int
    count: int
    words: list | None = None
    number: int = 0

    @property
    def pdu(self):
        if self.words:
            return modbus.write_many(self.start, self.words)
        return modbus.read(self.start, self.count)

    @property
    def hex(self):
        return "".join(f"{word:04X}" for word in self.words or ())


def _words(data, order=">"):
    return list(struct.unpack(f"{order}{len(data) // 2}H", data))


class Dialect:
    """`reply` finds the answer in what was heard: its end, and its words or REFUSED. Else None."""

    #: Whether a request that fails gets silence.
    SILENT = False
    #: Whether requests may follow each other without waiting.
    PIPELINES = False


class ModbusTcp(Dialect):
    PIPELINES = True

    def frame(self, question):
        return modbus.mbap(question.number, question.unit, question.pdu)

    def reply(self, question, heard):
        if len(heard) < 6 or len(heard) < (end := 6 + heard[5]):
            return None
        if heard[:2] != question.number.to_bytes(2):
            return None
        assert heard[6] == question.unit
        return end, self._meaning(question, heard[7:end])

    def _meaning(self, question, pdu):
        if pdu[0] == question.pdu[0] | 0x80:
            return REFUSED
        if question.words:
            assert pdu == question.pdu[:5]
            return []
        assert pdu[:2] == bytes([3, 2 * question.count])
        return _words(pdu[2:])


class ModbusRtu(ModbusTcp):
    PIPELINES = False

    def frame(self, question):
        return modbus.rtu(question.unit, question.pdu)

    def reply(self, question, heard):
        for start in range(len(heard) - 4):
            whole = 8 if question.words else 5 + 2 * question.count
            frame = heard[start:][: 5 if heard[start + 1] & 0x80 else whole]
            is_whole = len(frame) == whole or frame[1] & 0x80
            if is_whole and frame == modbus.rtu(question.unit, frame[1:-2]):
                return start + len(frame), self._meaning(question, frame[1:-2])
        return None


class ModbusAscii(ModbusRtu):
    def frame(self, question):
        return modbus.ascii_frame(question.unit, question.pdu)

    def reply(self, question, heard):
        if match := re.search(rb":%02X(\w+)\w\w\r\n" % question.unit, heard):
            pdu = bytes.fromhex(match[1].decode())
            assert match[0] == modbus.ascii_frame(question.unit, pdu)
            return match.end(), self._meaning(question, pdu)
        return None


class Cnet(Dialect):
    SILENT = True

    def frame(self, question):
        name, command = f"%DW{question.start}", "w" if question.words else "r"
        body = f"{len(name):02X}{name}{question.count:02X}{question.hex}"
        return ls.enq(f"{question.unit:02X}{command}SB{body}")

    def reply(self, question, heard):
        if not (match := re.search(rb"[\x06\x15](%02X[rw]\w+)\x03\w\w" % question.unit, heard)):
            return None
        text = match[1].decode()
        assert match[0] in (ls.ack(text), ls.nak(text)) and (text[2] == "w") == bool(question.words)
        return match.end(), _words(bytes.fromhex(text[9:])) if match[0][0] == 6 else REFUSED


class LsBus(Dialect):
    SILENT = True

    def frame(self, question):
        body = f"{question.start:04X}{question.count}{question.hex}"
        return ls.bus_enq(f"{question.unit:02X}{'W' if question.words else 'R'}{body}")

    def reply(self, question, heard):
        if not (match := re.search(rb"[\x06\x15](%02X\w+)\w\w\x04" % question.unit, heard)):
            return None
        text = match[1].decode()
        assert match[0] in (ls.bus_ack(text), ls.bus_nak(text))
        if match[0][0] != 6:
            return match.end(), REFUSED
        assert (text[2] == "W") == bool(question.words)
        return match.end(), [] if question.words else _words(bytes.fromhex(text[3:]))


class Fenet(Dialect):
    PIPELINES = True

    def frame(self, question):
        words = question.words or ()
        tail = struct.pack(f"<{1 + len(words)}H", 2 * question.count, *words)
        names = [f"%DB{2 * question.start}"]
        body = ls.fenet_body(0x58 if words else 0x54, ls.CONTINUOUS, names, tail)
        return ls.fenet_frame(body, question.number)

    def reply(self, question, heard):
        if len(heard) < 20 or len(heard) < (end := 20 + heard[16]):
            return None
        if heard[14:16] != question.number.to_bytes(2, "little"):
            return None
        return end, REFUSED if any(heard[26:28]) else _words(heard[32:end], "<")


DIALECTS = {
    "modbus-tcp": ModbusTcp(),
    "modbus-rtu": ModbusRtu(),
    "modbus-ascii": ModbusAscii(),
    "xgt-cnet": Cnet(),
    "ls-bus": LsBus(),
    "xgt-fenet": Fenet(),
}
