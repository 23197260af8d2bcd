"""One request at a time: fill in the payload, raise a flag, and wait for the controller."""

import asyncio
from collections import deque
from collections.abc import Sequence
from time import monotonic

from gateway.devices.xl200.plc import Plc
from gateway.lines.queue import Ticket
from gateway.protocols.failure import Failure, Outcome
from gateway.protocols.modbus.model import Span

MOST_WAITING = 16
#: The controller may have seen a flag just before it was withdrawn, and still clear it. For this
#: many seconds that must not pass for the end of the next request.
GUARD = 1.0

Writes = Sequence[tuple[Span, Sequence[int]]]


class Channel:
    """Requests that share registers. A flag is a coil or a command word, which is 0 when taken."""

    def __init__(self, plc: Plc) -> None:
        self._plc = plc
        self._flags: set[Span] = set()
        self._queue: deque[object] = deque()

    @property
    def idle(self) -> bool:
        return not self._queue

    def use(self, flag: Span) -> None:
        if flag not in self._flags:
            self._flags.add(flag)
            self._plc.momentary.append(flag)

    async def send(self, writes: Writes, ticket: Ticket, restore: bool = False) -> None:
        """The last write is the flag. What fails is withdrawn, so that it cannot happen later.

        With `restore` so is its payload, unless that has been overwritten since.
        """
        plc, turn = self._plc, object()
        plc.expect()
        if len(self._queue) >= MOST_WAITING:
            raise Failure(Outcome.BUSY, f"{MOST_WAITING} requests of this kind are waiting")
        self._queue.append(turn)
        try:
            free = await plc.until(lambda: self._queue[0] is turn and self._free(), ticket.deadline)
            if not free or monotonic() >= ticket.deadline:
                raise Failure(Outcome.EXPIRED, "the controller has not taken an earlier request")
            if ticket.caller.gone:
                raise Failure(Outcome.ABANDONED, "its client has gone")
            await self._raise(writes, ticket, restore)
        finally:
            self._leave(turn)

    def _free(self) -> bool:
        return not any(any(self._plc.peek(flag)) for flag in self._flags)

    def _leave(self, turn: object) -> None:
        self._queue.remove(turn)
        self._plc.stir()

    async def _raise(self, writes: Writes, ticket: Ticket, restore: bool) -> None:
        plc, flag, losses = self._plc, writes[-1][0], self._plc.losses
        undo = [(span, new, plc.peek(span)) for span, new in (writes if restore else writes[-1:])]
        for span, words in writes:
            plc.poke(span, words)
        plc.unseen.add(flag)
        try:
            while await plc.until(lambda: not any(plc.peek(flag)), ticket.deadline):
                if flag not in plc.unseen:
                    return
                plc.poke(*writes[-1])  # that repeated the last clear, whose reply had been lost
            raise Failure(Outcome.TIMEOUT, "the controller did not take the request in time")
        finally:
            plc.unseen.discard(flag)
            if any(plc.peek(flag)) or plc.losses != losses:
                for span, new, old in reversed(undo):
                    if plc.peek(span) == list(new):
                        plc.poke(span, old)
                self._queue.appendleft(guard := object())
                asyncio.get_running_loop().call_later(GUARD, self._leave, guard)
