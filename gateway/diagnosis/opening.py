"""A line for a command that has no gateway around it."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from gateway.config.lines import LineConfig
from gateway.lines.line import Line, Listener


class _FirstAttempt(Listener):
    def __init__(self) -> None:
        self.over = asyncio.Event()

    def line_changed(self) -> None:
        self.over.set()


@contextlib.asynccontextmanager
async def opened(name: str, config: LineConfig) -> AsyncIterator[Line]:
    """Raises PortError if the port does not open at the first attempt."""
    line, attempt = Line(name, config), _FirstAttempt()
    line.listener = attempt
    await line.start()
    try:
        await attempt.over.wait()
        line.require_port()
        yield line
    finally:
        await line.close()
