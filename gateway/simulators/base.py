"""What a simulated device is, and what can go wrong between it and the line."""

import random
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass


class Simulator(ABC):
    """It hears every byte on its line, and sends when it likes."""

    #: Set by the port that it is plugged into.
    send: Callable[[bytes], None]

    @abstractmethod
    def receive(self, data: bytes) -> None:
        """Bytes have arrived, cut anywhere."""

    def silence(self) -> None:  # noqa: B027
        """Nothing has arrived for a while."""

    async def run(self) -> None:  # noqa: B027
        """What it does by itself, until it is cancelled."""


@dataclass
class Faults:
    """The first five are the share of transmissions, from 0 to 1, that suffer so."""

    drop: float = 0
    corrupt: float = 0  # one bit is flipped
    noise: float = 0  # stray bytes come before and after
    split: float = 0  # it comes in bursts 20 ms apart, as from a USB adapter
    late: float = 0  # it comes `late_seconds` late
    late_seconds: float = 0.7
    delay_seconds: float = 0  # the device's thinking time, before every transmission
    echo: bool = False  # the master hears its own bytes

    def apply(self, data: bytes, dice: random.Random) -> list[tuple[float, bytes]]:
        """The transmission as it reaches the master: pieces, each after a pause."""
        if dice.random() < self.drop:
            return []
        if dice.random() < self.corrupt:
            damaged = bytearray(data)
            damaged[dice.randrange(len(data))] ^= 1 << dice.randrange(8)
            data = bytes(damaged)
        if dice.random() < self.noise:
            data = dice.choice([b"\x00", b"\xff", b"\xff\xfe\x00"]) + data + b"\xff"
        pause = self.delay_seconds + self.late_seconds * (dice.random() < self.late)
        size = 16 if dice.random() < self.split else len(data)
        return [(0.02 if i else pause, data[i : i + size]) for i in range(0, len(data), size)]
