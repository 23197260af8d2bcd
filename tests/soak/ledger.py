"""What each cell held and when, and what became of each write.

A cell is a pair of registers. No two writes carry the same 32-bit value.
"""

import itertools
import math
from collections import Counter, deque
from dataclasses import dataclass, field
from time import monotonic

from tests.support.waiting import PATIENCE

_PRIME = 99_999_989  # an SS2000I takes eight digits
_MEMORY = 4 * PATIENCE  # seconds; no question is older


def words_of(values):
    return [word for value in values for word in divmod(value, 0x10000)]


def values_of(words):
    return [high << 16 | low for high, low in zip(words[::2], words[1::2], strict=True)]


@dataclass
class Held:
    value: int
    #: By this time it was stored, if ever.
    stored_by: float
    until: float = math.inf


class Cell:
    """A cell of a simulator, which says when it stores a value."""

    def __init__(self, name, value):
        self.name, self.first = name, value
        self.history = deque([Held(value, 0)])

    def store(self, value):
        self.history[-1].until = monotonic()
        self._add(Held(value, monotonic()))

    def _add(self, held):
        self.history.append(held)
        while self.history[0].until < monotonic() - _MEMORY:
            self.history.popleft()

    def held(self, value, since):
        return any(each.value == value and each.until >= since for each in reversed(self.history))


class MemoryCell(Cell):
    """A cell inside the gateway. Only the clients' writes tell what it can hold."""

    def __init__(self, name):
        super().__init__(name, 0)
        self._possible = [*self.history]

    def offer(self, value):
        self._possible.append(held := Held(value, monotonic() + PATIENCE))
        self._add(held)

    def confirm(self, value, sent):
        """It has replaced whatever was stored before it was sent."""
        for held in self._possible:
            if held.value == value:
                held.stored_by = monotonic()
            elif held.stored_by < sent:
                held.until = monotonic()
        self._possible = [held for held in self._possible if held.until == math.inf]


@dataclass
class Write:
    cell: Cell
    value: int
    sent: float = field(default_factory=monotonic)
    carried_out: bool = False


class Ledger:
    def __init__(self):
        #: The promises that were broken, in words.
        self.violations = []
        self.counts = Counter()
        #: Good answers, by each device and by each way to one.
        self.answers = Counter()
        self._values = (number * 61_803_399 % _PRIME for number in itertools.count(1))
        self._writes = {}

    def cells(self, name, count):
        return [Cell(f"{name}[{index}]", next(self._values)) for index in range(count)]

    def require(self, condition, violation):
        if not condition:
            self.violations.append(violation)

    def begin_write(self, cell):
        write = Write(cell, next(self._values))
        self._writes[write.value] = write
        while (oldest := next(iter(self._writes.values()))).sent < monotonic() - _MEMORY:
            del self._writes[oldest.value]
        if isinstance(cell, MemoryCell):
            cell.offer(write.value)
        return write

    def carried_out(self, cell, value):
        """A simulator has stored a value."""
        cell.store(value)
        write = self._writes.get(value)
        if write and write.cell is cell:
            self.require(not write.carried_out, f"repeated write: {value} to {cell.name}")
            write.carried_out = True
        else:
            self.violations.append(f"stray write: nobody sent {value} to {cell.name}")

    def confirmed(self, write, who):
        self.counts["writes confirmed"] += 1
        if isinstance(write.cell, MemoryCell):
            write.cell.confirm(write.value, write.sent)
        else:
            violation = f"false confirmation: {write.value} to {write.cell.name}, for {who}"
            self.require(write.carried_out, violation)

    def read(self, cell, value, since, who):
        """The answer has just come, so the cell's history reaches no further."""
        self.counts["values checked"] += 1
        self.require(cell.held(value, since), f"wrong value: {value} from {cell.name}, for {who}")
