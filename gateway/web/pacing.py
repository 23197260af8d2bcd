"""Long work on the event loop, in slices, so that no line waits for it."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from time import monotonic
from typing import TypeVar

T = TypeVar("T")
_SLICE = 0.001


async def paced(items: Iterable[T]) -> AsyncIterator[T]:
    """The items, with a turn for the loop each millisecond. Pass a copy of what may change."""
    until = monotonic() + _SLICE
    for item in items:
        yield item
        if monotonic() >= until:
            await asyncio.sleep(0)
            until = monotonic() + _SLICE
