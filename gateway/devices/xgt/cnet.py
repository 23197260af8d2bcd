"""The driver of PLCs on Cnet."""

from __future__ import annotations

from collections.abc import Awaitable
from typing import TYPE_CHECKING

from gateway.config.xgt import CnetDeviceConfig
from gateway.devices.monitors import MonitoringDevice
from gateway.devices.xgt.device import XgtDevice
from gateway.lines.queue import Ticket
from gateway.protocols.enq import Values
from gateway.protocols.xgt.access import Access
from gateway.protocols.xgt.cnet import MONITORS
from gateway.protocols.xgt.cnet_master import ROOM, CnetExchange, Target
from gateway.protocols.xgt.planning import Limits

if TYPE_CHECKING:
    from gateway.devices.plant import Plant


class CnetDevice(XgtDevice, MonitoringDevice):
    def __init__(self, name: str, config: CnetDeviceConfig, plant: Plant) -> None:
        super().__init__(name, config, plant)
        self._target = Target(config.station, config.bcc, config.bits)
        self.limits = Limits(self._target.run_bytes, self._target.block_size, ROOM)
        if config.monitors:
            self.use_monitors(MONITORS)

    def _exchange(self, access: Access, ticket: Ticket) -> Awaitable[Values]:
        return self.ask_briefly(CnetExchange(self._target, access), ticket)
