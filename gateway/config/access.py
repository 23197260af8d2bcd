"""What the clients of a server may do."""

from collections.abc import Iterable
from typing import Annotated, NamedTuple, Self

from pydantic import Field, model_validator

from gateway.config.base import AnyCase, Byte, Model, Whole, Word
from gateway.protocols.modbus.model import TABLE_SIZE, Table


class Region(NamedTuple):
    """Addresses from `start` up to, but without, `stop`. A Modbus table is a `space`."""

    space: str
    start: int
    stop: int


class WritableRange(Model):
    unit: Byte
    """The unit that may be written."""
    table: Annotated[Table, AnyCase]
    """`coil` or `holding`."""
    start: Word
    """The first zero-based wire address."""
    count: Annotated[Whole, Field(ge=1, le=TABLE_SIZE)] = 1
    """How many addresses."""

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if not self.table.writable:
            raise ValueError(f"the {self.table} table cannot be written")
        if self.start + self.count > TABLE_SIZE:
            raise ValueError("the range runs past address 65535")
        return self

    @property
    def region(self) -> Region:
        return Region(self.table, self.start, self.start + self.count)


def covered(wanted: Region, allowed: Iterable[Region]) -> bool:
    """Whether every address of `wanted` lies in some allowed region."""
    reached = wanted.start
    for region in sorted(allowed):
        if region.space == wanted.space and region.start <= reached:
            reached = max(reached, region.stop)
    return reached >= wanted.stop
