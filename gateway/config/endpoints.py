"""TCP addresses as people write them."""

import ipaddress
import re
from typing import Annotated, Any, NamedTuple

from pydantic import PlainSerializer, PlainValidator, WithJsonSchema

_FORM = re.compile(r"(?:(?:\[(?P<ipv6>[^\]\s]+)\]|(?P<host>[\w.-]*)):)?(?P<port>[0-9]{1,9})")


class Endpoint(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, value: Any) -> "Endpoint":
        """Take HOST:PORT, [IPV6]:PORT, or just a port, which means loopback."""
        if isinstance(value, Endpoint):
            return value
        match = _FORM.fullmatch(str(value).strip())
        if not match:
            raise ValueError(f'"{value}" is not HOST:PORT, [IPV6]:PORT or a port number')
        if not 1 <= int(match["port"]) <= 0xFFFF:
            raise ValueError(f"the TCP port {match['port']} is not from 1 to 65535")
        return cls((match["ipv6"] or match["host"] or "127.0.0.1").lower(), int(match["port"]))

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def collides_with(self, other: "Endpoint") -> bool:
        """Whether the two cannot both be bound. `[::]` takes IPv6 alone."""
        hosts = {self.host, other.host}
        if "localhost" in hosts and hosts & {"127.0.0.1", "::1", "::"}:
            return self.port == other.port
        same_family = (":" in self.host) == (":" in other.host)
        overlap = len(hosts) == 1 or (same_family and bool(hosts & {"0.0.0.0", "::"}))
        return self.port == other.port and overlap

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


Address = Annotated[
    Endpoint,
    PlainValidator(Endpoint.parse),
    PlainSerializer(str),
    WithJsonSchema({"type": ["string", "integer"]}),
]
