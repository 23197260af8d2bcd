"""Every kind of table that a file may hold. A new protocol is one more line here.

Classes are named rather than imported, so that the gateway loads only what its file uses.
"""

from pkgutil import resolve_name
from typing import Any, NamedTuple

from gateway.config.base import Section


class Kind(NamedTuple):
    """The model of a table in `gateway.config`, and the class in `gateway` that runs it.

    That class is called with the table's name, its model and the Plant. Where none is named, the
    service builds the part itself.
    """

    model_name: str
    part_name: str = ""

    @property
    def model(self) -> type[Section]:
        model: type[Section] = resolve_name(f"gateway.config.{self.model_name}")
        return model

    @property
    def part(self) -> Any:
        return resolve_name(f"gateway.{self.part_name}")


_MODBUS = ("modbus-rtu", "modbus-ascii", "modbus-tcp")

#: Sections of named tables whose `protocol` key tells the kind.
PROTOCOLS = {
    "devices": {
        **dict.fromkeys(_MODBUS, Kind("modbus:ModbusDeviceConfig", "devices.modbus:ModbusDevice")),
        "memory": Kind("devices:MemoryConfig", "devices.memory:Memory"),
        "xgt-cnet": Kind("xgt:CnetDeviceConfig", "devices.xgt.cnet:CnetDevice"),
        "xgt-fenet": Kind("xgt:FenetDeviceConfig", "devices.xgt.fenet:FenetDevice"),
        "ls-bus": Kind("lsbus:LsBusDeviceConfig", "devices.lsbus:LsBusDevice"),
        "frames": Kind("frames:FramesDeviceConfig", "devices.frames:FramesDevice"),
        "xl200": Kind("xl200:Xl200Config", "devices.xl200.device:Xl200Device"),
        "slosyn": Kind("slosyn:SlosynConfig", "devices.slosyn.device:SlosynDevice"),
    },
    "servers": {
        **dict.fromkeys(_MODBUS, Kind("modbus:ModbusServerConfig", "servers.modbus:ModbusServer")),
        "xgt-cnet": Kind("xgt:CnetServerConfig", "servers.cnet:CnetServer"),
        "xgt-fenet": Kind("xgt:FenetServerConfig", "servers.fenet:FenetServer"),
        "ls-bus": Kind("lsbus:LsBusServerConfig", "servers.lsbus:LsBusServer"),
        "raw": Kind("raw:RawServerConfig", "servers.raw:RawServer"),
        "rfc2217": Kind("raw:Rfc2217ServerConfig", "servers.rfc2217:Rfc2217Server"),
    },
}
#: Other sections of named tables.
NAMED = {
    "lines": Kind("lines:LineConfig"),
    "polls": Kind("polls:PollConfig", "polling.poll:Poll"),
    "xmit": Kind("xmit:XmitConfig", "polling.xmit.block:XmitBlock"),
    "tags": Kind("tags:TagConfig"),
    "tag_lists": Kind("tag_lists:TagListConfig"),
}
#: Tables that stand alone.
SINGLE = {
    "log": Kind("log:LogConfig"),
    "web": Kind("web:WebConfig", "web.server:WebServer"),
    "mqtt": Kind("mqtt:MqttConfig", "mqtt.bridge:MqttBridge"),
}
