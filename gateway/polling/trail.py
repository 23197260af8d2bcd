"""A poll's writes in the audit log."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass

from gateway.config.addresses import Location
from gateway.log import audit
from gateway.protocols.failure import Failure, Outcome

QUIET_SECONDS = 60.0
_MOST_VALUES = 125


@dataclass(frozen=True)
class _Write:
    values: Sequence[int]
    outcome: Outcome
    reason: str


class Trail:
    """A summary leaves out repeats, and of the rest keeps each minute's last of each outcome."""

    def __init__(self, poll: str, target: Location, *, summary: bool) -> None:
        self._poll, self._target, self._summary = poll, target, summary
        self._last: _Write | None = None
        self._waiting: dict[Outcome, _Write] = {}
        self._unlisted = 0
        self._quiet: asyncio.TimerHandle | None = None

    def note(self, values: Sequence[int], failure: Failure | None) -> None:
        write = _Write(values, failure.outcome if failure else Outcome.OK, str(failure or ""))
        self._unlisted += 1
        if write != self._last or not self._summary:
            self._last = write
            self._waiting.pop(write.outcome, None)
            self._waiting[write.outcome] = write
            if not self._quiet:
                self._record_and_rest()

    def close(self) -> None:
        if self._quiet:
            self._quiet.cancel()
        self._record()

    def _record_and_rest(self) -> None:
        self._quiet = None
        if self._summary and self._waiting:
            loop = asyncio.get_running_loop()
            self._quiet = loop.call_later(QUIET_SECONDS, self._record_and_rest)
        self._record()

    def _record(self) -> None:
        writes, self._waiting = self._waiting.values(), {}
        for write in writes:
            values = " ".join(map(str, write.values[:_MOST_VALUES]))
            what = f"write {self._target} = {values}{' ...' * (len(write.values) > _MOST_VALUES)}"
            if self._unlisted > len(writes):
                what += f" (after {self._unlisted - len(writes)} that are not listed)"
            self._unlisted = 0
            audit(
                who=f"polls.{self._poll}",
                via="poll",
                where=self._target.device,
                what=what,
                outcome=write.outcome.value,
                reason=write.reason,
            )
