"""What all parts of the configuration share: strictness, value types and cross-checks."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

if TYPE_CHECKING:
    from gateway.config.root import Config

Key = tuple[str | int, ...]


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it takes a number, not true or false")
    return value


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path


#: For a Literal or an enum of lower-case words, as in `Annotated[Table, AnyCase]`.
AnyCase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
#: An integer; plain `int` would take `true` for 1.
Whole = Annotated[int, BeforeValidator(_not_a_switch)]
Byte = Annotated[Whole, Field(ge=0, le=0xFF)]
Word = Annotated[Whole, Field(ge=0, le=0xFFFF)]
Milliseconds = Annotated[float, Field(ge=0, le=86_400_000), BeforeValidator(_not_a_switch)]
#: A file name, taken from the folder of the configuration file unless it is absolute.
FileName = Annotated[Path, AfterValidator(_beside_the_file)]


class Model(BaseModel):
    """A table of the file. The string under each field is its text in the schema and reference."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, use_attribute_docstrings=True, defer_build=True
    )


class Ref(NamedTuple):
    """Names a table such as `[devices.meter]`. One that stands alone, as `[web]`, has no name."""

    section: str
    name: str = ""

    def __str__(self) -> str:
        return f"{self.section}.{self.name}" if self.name else self.section


@dataclass(frozen=True)
class Problem:
    """A mistake at `key` within its table, or with `warning` something that may be one."""

    key: Key
    message: str
    warning: bool = False


class Section(Model):
    """A table from which one running part of the gateway is built."""

    def uses(self, config: Config) -> Iterable[Ref]:
        """The parts that it holds on to. A reload that replaces one of them replaces it too."""
        return ()

    def problems(self, name: str, config: Config) -> Iterable[Problem]:
        """Mistakes that show only beside the rest of the file. Any name may be missing there."""
        return ()

    def notes(self, name: str, config: Config) -> Iterable[str]:
        """What `check` says about it when the file is right."""
        return ()
