"""CRC-16/Modbus, LRC and BCC over any buffer: in C where it was compiled, else in Python."""

try:
    from gateway.checksum._native import bcc_sum, bcc_xor, crc16, lrc

    IMPLEMENTATION = "C"
except ImportError:
    from gateway.checksum.portable import bcc_sum, bcc_xor, crc16, lrc

    IMPLEMENTATION = "Python"

__all__ = ["IMPLEMENTATION", "bcc_sum", "bcc_xor", "crc16", "lrc"]
