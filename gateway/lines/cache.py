"""Recent replies, for the devices that have `max_age_ms`."""

from collections.abc import Hashable
from typing import Any

from gateway.lines.station import Station


class ReplyCache:
    MOST = 1024  # replies for one line; the oldest makes room

    def __init__(self) -> None:
        self._replies: dict[tuple[Station, Hashable], tuple[float, Any]] = {}

    def get(self, station: Station, key: Hashable, now: float) -> Any | None:
        asked_at, value = self._replies.get((station, key), (0.0, None))
        return value if now - asked_at <= station.policy.max_age else None

    def put(self, station: Station, key: Hashable, asked_at: float, value: Any) -> None:
        self._replies.pop((station, key), None)
        if len(self._replies) >= self.MOST:
            del self._replies[next(iter(self._replies))]
        self._replies[station, key] = asked_at, value

    def forget(self, station: Station | None = None) -> None:
        """Drop the replies of a station, under whatever name it is known, or all."""
        self._replies = {
            key: reply
            for key, reply in self._replies.items()
            if station and key[0].address != station.address
        }
