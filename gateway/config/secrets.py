"""Passwords and tokens, which the configuration names but never holds."""

import os
from typing import Any, Self

from pydantic import PrivateAttr, SecretStr, model_validator

from gateway.config.base import FileName, Model

LONGEST = 4096


class Secret(Model):
    """A secret is read when the file is loaded, so a reload picks up a changed one."""

    file: FileName | None = None
    """A file that holds it. White space around it is dropped."""
    env: str | None = None
    """An environment variable that holds it."""

    _value: SecretStr = PrivateAttr()

    @model_validator(mode="before")
    @classmethod
    def _never_inline(cls, value: Any) -> Any:
        if not isinstance(value, dict):
            raise ValueError('keep secrets out of this file: write { file = "…" } or { env = "…" }')
        return value

    @model_validator(mode="after")
    def _read(self) -> Self:
        if (self.file is None) == (self.env is None):
            raise ValueError("give one of file and env")
        source = f"the file {self.file}" if self.file else f"the variable {self.env}"
        text = os.environ.get(self.env or "", "")
        if self.file:
            try:
                with self.file.open(encoding="utf-8-sig") as stream:
                    text = stream.read(LONGEST + 1)
            except OSError as error:
                raise ValueError(f"cannot read {source}: {error.strerror}") from None
            except UnicodeError:
                raise ValueError(f"{source} is not UTF-8 text") from None
        if not text.strip() or len(text) > LONGEST:
            raise ValueError(f"{source} must hold 1 to {LONGEST} characters")
        self._value = SecretStr(text.strip())
        return self

    def reveal(self) -> str:
        return self._value.get_secret_value()
