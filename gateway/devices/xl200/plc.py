"""What the handshakes share: the memory by its cells, the tags, and the controller's watchdog."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from time import monotonic
from typing import TypeVar

from gateway.devices.memory import Memory
from gateway.devices.tag import Tag, Value
from gateway.log import log
from gateway.protocols.failure import Failure, Outcome, Refusal
from gateway.protocols.modbus.model import Code, Span
from gateway.protocols.xl200.coils import Coil
from gateway.protocols.xl200.layout import Cell, Layout

T = TypeVar("T", bound=Tag)


def words_for(cell: Cell, value: Value) -> list[int]:
    """A user's value as the cell holds it, or a Refusal."""
    try:
        return cell.encode(value)
    except ValueError as error:
        raise Refusal(Code.ILLEGAL_DATA_VALUE, str(error)) from None


class Plc:
    """The side of the memory that the gateway works itself, past the device's guards."""

    def __init__(self, memory: Memory, layout: Layout, watchdog_seconds: float) -> None:
        self.name, self.layout = memory.name, layout
        self.state = "unknown"
        self.tags: list[Tag] = []
        #: Asks something of the controller, so it is zeroed when the controller is lost.
        self.momentary: list[Span] = []
        #: Called when the controller is lost, once those are zero.
        self.on_loss: list[Callable[[], None]] = []
        #: Flags that we have raised, and that the controller has yet to read.
        self.unseen: set[Span] = set()
        self.losses = 0
        self.watched = "watchdog" in layout.features
        self._memory, self._patience = memory, watchdog_seconds
        self._timer: asyncio.TimerHandle | None = None
        self._stirred = asyncio.Event()
        if self.watched:
            self.when(Coil.WATCHDOG, True, self._strobed)

    def add(self, tag: T) -> T:
        self.tags.append(tag)
        return tag

    def peek(self, span: Span) -> list[int]:
        return self._memory.peek(span)

    def poke(self, span: Span, words: Sequence[int]) -> None:
        Memory.store(self._memory, span.table, span.start, words)
        self.stir()

    def clear(self, span: Span) -> None:
        if any(self.peek(span)):
            self.poke(span, [0] * span.size)

    def get(self, cell: Cell) -> Value:
        return cell.decode(self.peek(cell.span))

    def put(self, cell: Cell, value: Value) -> None:
        self.poke(cell.span, words_for(cell, value))

    def is_on(self, coil: Coil) -> bool:
        return bool(self.get(self.layout.coil(coil)))

    def switch(self, coil: Coil, on: bool) -> None:
        if self.is_on(coil) != on:
            self.put(self.layout.coil(coil), on)

    def mark_stale(self, span: Span, stale: bool) -> None:
        Memory.mark_stale(self._memory, span, stale)

    def watch(self, span: Span, callback: Callable[[Span], None]) -> None:
        self._memory.watch(span, callback)

    def when(self, coil: Coil, on: bool, callback: Callable[[], None]) -> None:
        """Call back whenever the coil is written so, before that write is answered."""
        self.watch(
            self.layout.coil(coil).span, lambda _: callback() if self.is_on(coil) == on else None
        )

    def stir(self) -> None:
        """Have those who wait look again."""
        self._stirred.set()
        self._stirred.clear()

    async def until(self, test: Callable[[], object], deadline: float) -> bool:
        """Whether the test holds by the deadline. A Failure if the controller is lost meanwhile."""
        losses = self.losses
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(deadline - monotonic()):
                while losses == self.losses and not test():
                    await self._stirred.wait()
        if losses != self.losses:
            raise Failure(
                Outcome.TIMEOUT, "the controller was lost before it confirmed the request"
            )
        return bool(test())

    def seen(self, span: Span) -> None:
        """The controller is reading the span."""
        self.unseen -= {
            flag for flag in self.unseen if flag.overlaps(span) and any(self.peek(flag))
        }

    def heard(self) -> None:
        """The controller has shown itself. From now on only its strobes keep it online."""
        if self.state != "online":
            self.state = "online"
            log.info("the controller is online", device=self.name)
            self._wind()

    def expect(self) -> None:
        """Call before asking anything: a lost controller must not act on it when it returns."""
        if self.state == "offline":
            raise Failure(Outcome.SET_ASIDE, f"the controller of {self.name} is offline")
        if self._timer is None:
            self._wind()

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self.state = "offline"
        self.losses += 1
        self.stir()

    def _strobed(self) -> None:
        self.switch(Coil.WATCHDOG, False)
        self._wind()

    def _wind(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self.watched:
            self._timer = asyncio.get_running_loop().call_later(self._patience, self._lose)

    def _lose(self) -> None:
        self.close()
        for span in self.momentary:
            self.clear(span)
        for callback in self.on_loss:
            callback()
        log.warning(
            "the controller's watchdog is silent: inputs, jogs and requests are dropped",
            device=self.name,
        )
