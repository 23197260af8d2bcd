"""The keys of Cnet and FEnet devices and servers."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from pydantic import Field, model_validator

from gateway.config.access import notation_problems
from gateway.config.base import AnyCase, Byte, Problem, Whole
from gateway.config.devices import StationConfig
from gateway.config.servers import UnitServerConfig
from gateway.config.xgt_map import BitNotation
from gateway.protocols.xgt.mapping import Link
from gateway.protocols.xgt.models import PlcModel, capacity, ready_map
from gateway.protocols.xgt.names import Bits

if TYPE_CHECKING:
    from gateway.config.root import Config


class XgtDeviceConfig(StationConfig):
    SPEAKS_XGT = True
    #: What a `model` changes about the defaults.
    MODEL_DEFAULTS: ClassVar[dict[str, dict[str, Any]]] = {PlcModel.XEC: {"bits": Bits.LINEAR}}

    model: Annotated[PlcModel, AnyCase] | None = None
    """`xgb-s`, `xgb-h` or `xec`. It sets the default of `bits`, and gives a ready map where there
    is no `map`."""

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_model(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        given = {str(key).lower(): value for key, value in table.items()}
        defaults = cls.MODEL_DEFAULTS.get(str(given.get("model")).strip().lower(), {})
        return {key: value for key, value in defaults.items() if key not in given} | table

    def links(self) -> list[Link]:
        if self.model and not self.map:
            return ready_map(self.model)
        return super().links()

    def problems(self, name: str, config: Config) -> Iterable[Problem]:
        problems = [*super().problems(name, config)]
        yield from problems
        if self.model and self.map and not problems:
            for index, (_, run) in enumerate(self.links()):
                first = run.first
                if first.index + run.count > capacity(self.model, first.area, first.size):
                    last = first.plus(run.count - 1).name(self.bits)
                    yield Problem(("map", index), f"an {self.model} has no {last}", warning=True)

    def notes(self, name: str, config: Config) -> Iterable[str]:
        return [*super().notes(name, config)] or ["no `map` or `model`: only names reach it"]


class CnetDeviceConfig(XgtDeviceConfig):
    bcc: bool = True
    """Send a checksum, and get one with each reply."""
    monitors: bool = False
    """Register up to 16 reads that repeat as monitors (X), and then send the shorter Y. The gateway
    must be the only master of the PLC's port."""

    def problems(self, name: str, config: Config) -> Iterable[Problem]:
        yield from super().problems(name, config)
        if self.monitors:
            yield from monitor_problems(name, self, config)


def monitor_problems(name: str, device: StationConfig, config: Config) -> Iterable[Problem]:
    """A station's monitors can have only one user."""
    for other, twin in config.named("devices", type(device)).items():
        if other != name and (twin.line, twin.station) == (device.line, device.station):
            message = f"[devices.{other}] is the same station, so neither can use monitors"
            yield Problem(("monitors",), message)
    if device.line in config.lines and config.lines[device.line].scheme != "serial":
        message = "the requests of another master would go unheard here; this needs a local port"
        yield Problem(("monitors",), message)


class FenetDeviceConfig(XgtDeviceConfig):
    NETWORK_PROTOCOLS = ("xgt-fenet",)
    MODEL_DEFAULTS: ClassVar[dict[str, dict[str, Any]]] = {
        PlcModel.XGB_S: {"bits": Bits.WORD_HEX, "max_bytes": 200},
        PlcModel.XGB_H: {"bits": Bits.WORD_HEX, "max_bytes": 200},
        PlcModel.XEC: {"max_bytes": 200},
    }

    station: Byte = 0
    """FEnet has no stations. If it is given, it is the default of `unit`."""
    bits: BitNotation = Bits.LINEAR
    """How the PLC numbers bits: `linear` on an XGK and IEC models, `word-hex` on other XGBs."""
    max_bytes: Annotated[Whole, Field(ge=8, le=1400)] = 1400
    """The most data in one frame. With a `model` the default is 200."""

    @property
    def offered_unit(self) -> int | None:
        return super().offered_unit if "station" in self.model_fields_set else self.unit


class XgtServerConfig(UnitServerConfig):
    bits: BitNotation = Bits.WORD_HEX
    """How its clients number bits. Bit 12 of word 172 is `%MX172C` in `word-hex`, and `%MX2764` in
    `linear`."""

    def problems(self, name: str, config: Config) -> Iterable[Problem]:
        yield from super().problems(name, config)
        yield from notation_problems(self.writable, by_name=True)
        if self.broadcast:
            yield Problem(("broadcast",), f"{self.protocol} has no broadcast")


class CnetServerConfig(XgtServerConfig):
    """The station in a frame is the unit."""


class FenetServerConfig(XgtServerConfig):
    unit: Byte
    """The unit that all requests go to, since FEnet has no stations."""
    bits: BitNotation = Bits.LINEAR
    """How its clients number bits: `linear` if they expect an XGK, `word-hex` if an XGB."""

    def problems(self, name: str, config: Config) -> Iterable[Problem]:
        yield from super().problems(name, config)
        if self.line:
            yield Problem(("line",), "FEnet is spoken over TCP; give `listen`")
        if self.units is not None:
            yield Problem(("units",), "it offers only its `unit`")
        if owner := config.units.get(self.unit):
            device = config.devices[owner]
            if not (device.SPEAKS_XGT or device.map):
                message = f"no name reaches [devices.{owner}] until it has a `map`"
                yield Problem(("unit",), message, warning=True)
        elif config.complete:
            yield Problem(("unit",), f"no device is unit {self.unit}", warning=True)
