"""The table of all tags."""

from collections.abc import Callable
from typing import Any

from gateway.devices.plant import Plant
from gateway.devices.tag import Tag


class Tags:
    def __init__(self, plant: Plant) -> None:
        self.by_name = {tag.name: tag for device in plant.devices.values() for tag in device.tags()}
        #: Each is called with a tag whose value or quality has changed, and must only note that.
        self.listeners: list[Callable[[Tag], None]] = []

    async def start(self) -> None:
        for tag in self.by_name.values():
            tag.listener = self._changed

    async def close(self) -> None:
        for tag in self.by_name.values():
            tag.listener = None

    def _changed(self, tag: Tag) -> None:
        for listener in self.listeners:
            listener(tag)

    def status(self) -> dict[str, Any]:
        return {"count": len(self.by_name)}
