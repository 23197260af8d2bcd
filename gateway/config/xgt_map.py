"""The keys by which any device ties Modbus addresses to XGT names."""

from gateway.config.base import Section


class Mapped(Section):
    read_modify_write: bool = False
    """Allow a write into part of a word by reading and rewriting the word. That can undo a change
    which the device makes in between."""
