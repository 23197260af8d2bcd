"""Waiting for a state that announces itself by no event."""

import asyncio
import inspect

PATIENCE = 30  # seconds; only a failing test ever waits that long


async def eventually(test):
    """Return the first true result of a function, which may be async."""
    async with asyncio.timeout(PATIENCE):
        while True:
            result = test()
            if result := await result if inspect.isawaitable(result) else result:
                return result
            await asyncio.sleep(0.005)
