"""What a target is."""

from collections.abc import Callable, Sequence
from time import process_time
from typing import NamedTuple

#: Processor time for one input, which a busy machine does not stretch.
MOST_SECONDS = 1.0


class Target(NamedTuple):
    #: Takes any bytes. Whatever it raises is a finding.
    check: Callable[[bytes], None]
    #: Sound inputs to start from.
    seeds: Sequence[bytes]
    longest: int = 1500

    def run(self, data):
        began = process_time()
        self.check(data)
        assert process_time() - began < MOST_SECONDS, "this input takes too long"
