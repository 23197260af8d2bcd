"""The Python twin of the C module, for machines without a compiler."""

from __future__ import annotations

from functools import reduce
from operator import xor
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from typing_extensions import Buffer


def _crc_of_byte(value: int) -> int:
    for _ in range(8):
        value = (value >> 1) ^ 0xA001 if value & 1 else value >> 1
    return value


_TABLE = [_crc_of_byte(byte) for byte in range(256)]


def crc16(data: Buffer, seed: int = 0xFFFF, /) -> int:
    """CRC-16/Modbus. It travels low byte first, and is 0 over a frame that ends in its CRC."""
    if not 0 <= seed <= 0xFFFF:
        raise ValueError("the seed must be from 0 to 65535")
    for byte in memoryview(data).tobytes():
        seed = (seed >> 8) ^ _TABLE[(seed ^ byte) & 0xFF]
    return seed


def bcc_sum(data: Buffer, /) -> int:
    """The low byte of the sum of the bytes."""
    return sum(memoryview(data).tobytes()) & 0xFF


def lrc(data: Buffer, /) -> int:
    """The byte that brings the sum to zero."""
    return -bcc_sum(data) & 0xFF


def bcc_xor(data: Buffer, /) -> int:
    """The exclusive or of the bytes."""
    return reduce(xor, memoryview(data).tobytes(), 0)
