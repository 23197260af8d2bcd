"""Modbus RTU framing.

USB adapters and TCP links tear frames apart and run them together, so a frame is found by its
expected length and its CRC. Silence ends only the frames whose length nothing tells.
"""

from collections.abc import Callable

from gateway.checksum import crc16
from gateway.protocols.errors import ChecksumError, FrameError, MismatchError
from gateway.protocols.exchange import Found, Wait
from gateway.protocols.modbus import functions
from gateway.protocols.modbus.exchange import ModbusExchange, Request, Target

MAX_FRAME = 256
_TRAILING_NOISE = 2  # bytes that may follow a frame of unknown length


def encode(station: int, pdu: bytes) -> bytes:
    body = bytes([station]) + pdu
    return body + crc16(body).to_bytes(2, "little")


def decode(frame: bytes) -> Request:
    """Open one whole frame, a request or a reply."""
    if not 4 <= len(frame) <= MAX_FRAME:
        raise FrameError(f"{len(frame)} bytes cannot be a Modbus RTU frame")
    if crc16(frame):
        raise ChecksumError("wrong CRC")
    return Request(frame[0], frame[1:-2])


def _size_before_silence(data: bytes) -> int:
    """The size of the frame that begins the data and ends at or just before their end, or 0.

    A frame with a zero behind it has a good CRC as well, so the longest reading must win.
    """
    sizes = range(len(data), max(3, len(data) - _TRAILING_NOISE - 1), -1)
    return next((size for size in sizes if size <= MAX_FRAME and not crc16(data[:size])), 0)


class RtuExchange(ModbusExchange):
    __slots__ = ("_frame",)

    def __init__(self, target: Target, pdu: bytes) -> None:
        super().__init__(target, pdu)
        self._frame = encode(target.station, pdu)

    def frame(self) -> bytes:
        return self._frame

    def find_reply(self, data: bytes, quiet: bool) -> Found[bytes] | Wait:
        station, function, frame = self.target.station, self.pdu[0], self._frame
        position = 0
        if frame.startswith(data[: len(frame)]) and not functions.may_be_echoed(self.pdu):
            # Perhaps our own request, part of which can pass for a reply.
            if len(data) >= len(frame):
                position = len(frame)
            elif not quiet:
                return Wait.REST
        error: FrameError | None = None
        unfinished = False
        while (start := data.find(station, position)) >= 0:
            position = start + 1
            pdu = data[position : position + MAX_FRAME]
            if not pdu or pdu[0] not in (function, function | 0x80):
                continue
            fits = pdu[0] != function or self._prefix.startswith(pdu[: len(self._prefix)])
            size = functions.reply_size(pdu, self.pdu)
            if size is None and quiet and (whole := _size_before_silence(data[start:])):
                size = whole - 3
            if size is None or size + 2 > len(pdu):
                if fits and not quiet:
                    return Wait.REST  # its data may look like a frame, so search no further
                unfinished |= fits
                continue
            end = position + size + 2
            if crc16(data[start:end]):
                error = error or (ChecksumError("wrong CRC") if fits else None)
            elif size <= functions.MAX_PDU and not (unfinished and end < len(data)):
                try:
                    return self._accept(pdu[:size], start, end)
                except MismatchError as mismatch:
                    error, position = mismatch, end
        if unfinished:
            return Wait.REST
        if error:
            raise error
        if quiet and data != frame and (whole := _size_before_silence(data)):
            if data[0] != station:
                raise FrameError(f"station {data[0]} answered a request to station {station}")
            return self._accept(data[1 : whole - 2], 0, whole)
        return Wait.START


class RtuParser:
    """Finds the requests on a line that other slaves may share, whose replies it steps over."""

    def __init__(self, is_ours: Callable[[int], bool]) -> None:
        self._is_ours = is_ours
        self._buffer = b""
        self._awaited: Request | None = None  # the last request, if another slave is to answer it
        self._in_step = True  # the buffer begins where a frame or a silence ended

    @property
    def pending(self) -> bool:
        return bool(self._buffer)

    def feed(self, data: bytes) -> list[Request]:
        self._buffer += data
        return self._scan(quiet=False)

    def silence(self) -> list[Request]:
        requests = self._scan(quiet=True)
        self._in_step = True
        return requests

    def _scan(self, quiet: bool) -> list[Request]:
        requests, position = [], 0
        while data := self._buffer[position : position + MAX_FRAME + _TRAILING_NOISE + 1]:
            if (verdict := self._first_frame(data, quiet)) is None:
                break
            size, is_request = verdict
            position += size or 1
            if not size:
                self._in_step &= data[0] == 0  # a driver that switches on or off reads as a zero
                continue
            self._in_step, self._awaited = True, None
            if is_request:
                requests.append(request := Request(data[0], data[1 : size - 2]))
                if request.unit and not self._is_ours(request.unit):
                    self._awaited = request
        self._buffer = self._buffer[position:]
        return requests

    def _first_frame(self, data: bytes, quiet: bool) -> tuple[int, bool] | None:
        """Its size (0 for noise) and whether it is a request. None if more bytes must tell."""
        if len(data) < 4:
            return (0, False) if quiet else None
        pdu, awaited = data[1:], self._awaited
        if not pdu[0]:
            return 0, False
        foreign = data[0] != 0 and not self._is_ours(data[0])
        readings = [(functions.request_size(pdu), True)]
        if foreign:
            answers = awaited is not None and awaited.unit == data[0]
            asked = awaited.pdu if awaited and answers else b"\0"
            first = answers and pdu.startswith(functions.reply_prefix(asked)[:2])
            readings.insert(0 if first else 1, (functions.reply_size(pdu, asked), False))
        for size, is_request in readings:
            if size is not None and size <= functions.MAX_PDU:
                if len(data) >= size + 3:
                    if not crc16(data[: size + 3]):
                        return size + 3, is_request
                elif not quiet:
                    return None
        unsized = all(size is None for size, _ in readings)
        if unsized and foreign and self._in_step:
            for size in range(4, min(len(data), MAX_FRAME) + 1):
                if not crc16(data[:size]):
                    return size, True
        if quiet:
            return _size_before_silence(data), True
        if len(data) > MAX_FRAME + _TRAILING_NOISE:
            return 0, False
        # It may yet prove a sound frame of an odd length, which deserves an exception.
        return None if unsized or (data[0] and not foreign and self._in_step) else (0, False)
