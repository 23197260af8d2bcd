"""The Modbus data model: four tables, and the exceptions by which a device refuses."""

from enum import IntEnum, StrEnum

TABLE_SIZE = 0x10000


class Table(StrEnum):
    COIL = "coil"
    DISCRETE = "discrete"
    INPUT = "input"
    HOLDING = "holding"

    @property
    def holds_bits(self) -> bool:
        return self in (Table.COIL, Table.DISCRETE)

    @property
    def writable(self) -> bool:
        return self in (Table.COIL, Table.HOLDING)


class Code(IntEnum):
    """Exception codes, named as in the standard."""

    ILLEGAL_FUNCTION = 1
    ILLEGAL_DATA_ADDRESS = 2
    ILLEGAL_DATA_VALUE = 3
    SERVER_DEVICE_FAILURE = 4
    ACKNOWLEDGE = 5
    SERVER_DEVICE_BUSY = 6
    NEGATIVE_ACKNOWLEDGE = 7
    MEMORY_PARITY_ERROR = 8
    GATEWAY_PATH_UNAVAILABLE = 0x0A
    GATEWAY_TARGET_FAILED_TO_RESPOND = 0x0B


def explain(code: int) -> str:
    """An exception code in words, such as "exception 02: illegal data address"."""
    try:
        return f"exception {code:02X}: {Code(code).name.lower().replace('_', ' ')}"
    except ValueError:
        return f"exception {code:02X}"
