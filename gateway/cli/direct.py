"""For commands that reach one device themselves, with no gateway running."""

import contextlib
from collections.abc import AsyncIterator

import click

from gateway import log
from gateway.config.base import Ref, suggestion
from gateway.config.root import Config
from gateway.devices.device import Device
from gateway.service.service import Service


@contextlib.asynccontextmanager
async def device_alone(config: Config, name: str) -> AsyncIterator[Device]:
    """Run one device of a configuration and its line. No server or poll is started."""
    if name not in config.devices:
        raise click.UsageError(f"there is no device {name!r}{suggestion(name, config.devices)}")
    device = config.devices[name]
    wanted = [*(Ref("lines", line) for line, _ in device.roles()), Ref("devices", name)]
    log.configure("critical")  # the command reports failures itself
    service = Service()
    try:
        await service.apply(Config({ref: config.tables[ref] for ref in wanted}))
        yield service.plant.device(name)
    finally:
        await service.close()
