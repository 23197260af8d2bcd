"""Lets anyone watch the frames on a line. With nobody watching it costs one test."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from gateway.log import log


@dataclass(frozen=True, slots=True)
class Frame:
    time: float  # by the wall clock
    line: str
    sent: bool  # by the gateway
    data: bytes  # empty for a timeout
    protocol: str  # empty for bytes that belong to no exchange
    device: str
    is_request: bool
    note: str  # what was wrong with it


class Tap:
    def __init__(self, line: str) -> None:
        self._line = line
        #: They are called on the line's hot path, and must only queue the frame.
        self.watchers: list[Callable[[Frame], None]] = []

    def emit(
        self,
        data: bytes,
        *,
        sent: bool,
        is_request: bool = False,
        protocol: str = "",
        device: str = "",
        note: str = "",
    ) -> None:
        if not self.watchers:
            return
        frame = Frame(time.time(), self._line, sent, data, protocol, device, is_request, note)
        for watcher in tuple(self.watchers):
            try:
                watcher(frame)
            except Exception:
                log.exception("a frame watcher failed", line=self._line)
