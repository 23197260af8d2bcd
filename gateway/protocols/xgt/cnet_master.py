"""The master's side of Cnet."""

from dataclasses import dataclass
from typing import Self

from gateway.protocols.enq import ENQ, NAK, EnqExchange, Values, from_hex, is_hex
from gateway.protocols.errors import FrameError, MismatchError
from gateway.protocols.failure import Refusal
from gateway.protocols.xgt import cnet
from gateway.protocols.xgt.access import Access, Run
from gateway.protocols.xgt.naks import cnet_nak
from gateway.protocols.xgt.names import Bits, Size

_AROUND_BODY = 9  # bytes: two control characters, the head and the BCC
#: For the blocks of one request or reply. Every body also has one count of two characters.
ROOM = cnet.MAX_FRAME - _AROUND_BODY - 2


@dataclass(frozen=True, slots=True)
class Target:
    """A PLC as its master sees it."""

    station: int
    bcc: bool = True
    bits: Bits = Bits.WORD_HEX

    def block_size(self, run: Run) -> int:
        """What a single variable takes of ROOM, in the request or the reply, whichever is more."""
        name, data = len(run.first.name(self.bits)), 2 * run.first.size.octets
        return 2 + (name + data if run.values else max(name, data))

    def run_bytes(self, run: Run) -> int:
        """The most data in one frame of a run."""
        if not run.values:
            return cnet.MAX_BYTES
        longest_name = len(run.first.plus(run.count - 1).name(self.bits))
        return min(cnet.MAX_BYTES, (ROOM - 2 - longest_name) // 2)


class CnetExchange(EnqExchange):
    __slots__ = ("_head", "access", "target")
    REPLY, REPLY_BEGINNING = cnet.REPLY, cnet.REPLY_BEGINNING
    WRONG_MODE = 'the PLC\'s port may be in another mode; set it to "XGT server" in XG5000'

    def __init__(self, target: Target, access: Access) -> None:
        super().__init__(None if access.is_write else access, cnet.MAX_FRAME)
        self.target, self.access = target, access

    def _copy(self) -> Self:
        return type(self)(self.target, self.access)

    def _request(self) -> bytes:
        access, target = self.access, self.target
        command, kind = "W" if access.is_write else "R", cnet.access_type(access)
        body = cnet.request_body(access, access.names(target.bits))
        if self.monitor is not None:
            command, body = ("X", command + kind + body) if self.registers else ("Y", "")
            kind = f"{self.monitor:02X}"
        self._head = cnet.Head(target.station, command, target.bcc, kind)
        return cnet.encode(ENQ, self._head, body)

    def _judge(self, frame: bytes) -> Values | Refusal:
        head, body = cnet.decode(frame)
        asked = self._head
        if head.station != asked.station:
            raise FrameError(f"station {head.station} answered for station {asked.station}")
        if head != asked:
            raise MismatchError(f"the reply begins {str(head)!r} and the request {str(asked)!r}")
        if chr(frame[0]) == NAK:
            if len(body) != 4 or not is_hex(body):
                raise MismatchError("the code of the NAK is not four hex digits")
            return cnet_nak(body)
        values = self._values(body) if asked.command in "RY" else None if body else ()
        if values is None:
            raise MismatchError("the data of the reply does not fit the request")
        return values

    def _values(self, body: str) -> Values | None:
        access, size = self.access, self.access.size
        if not is_hex(body):
            return None
        if access.continuous:
            length = access.runs[0].count * size.octets
            # Some PLCs put a block count before the byte count, and some do not.
            if body[: -2 * length] not in (f"01{length:02X}", f"{length:02X}"):
                return None
            return from_hex(body[-2 * length :], size)
        step = 2 + 2 * size.octets
        blocks = [body[i : i + step] for i in range(2, len(body), step)]
        if len(body) != 2 + step * len(access.runs) or int(body[:2], 16) != len(blocks):
            return None
        if any(int(block[:2], 16) != size.octets for block in blocks):
            return None
        values = from_hex("".join(block[2:] for block in blocks), size)
        return None if size is Size.X and max(values) > 1 else values

    def merged(self, other: Self) -> Self | None:
        if self.registers or other.registers:
            return None
        access = self.access.merged(other.access, cnet.MAX_BYTES)
        return type(self)(self.target, access) if access else None

    def share_of(self, merged: Self, value: Values) -> Values:
        return tuple(self.access.runs[0].within(merged.access.runs[0], value))
