"""Bytes to values and back, in both roles. No I/O, no clock, no asyncio."""
