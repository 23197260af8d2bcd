"""Turns pydantic's findings into messages for the person who wrote the file."""

from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from gateway.config.base import Key, Problem, suggestion

_WORDING = {
    "missing": "this key is required",
    "model_type": "it must be a table",
    "dict_type": "it must be a table",
    "tuple_type": "it must be a list, in [ ]",
    "frozen_set_type": "it must be a list, in [ ]",
    "list_type": "it must be a list, in [ ]",
    "string_type": "it must be text, in quotes",
    "bool_parsing": "it must be true or false",
    "bool_type": "it must be true or false",
    "int_parsing": "it must be a whole number",
    "int_from_float": "it must be a whole number",
    "float_parsing": "it must be a number",
}


def models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from models_in(argument)


def _keys_at(model: type[BaseModel], key: Key) -> list[str]:
    """The keys that the table at `key` may have."""
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    if not key:
        return list(fields)
    if key[0] not in fields:  # an index, or a name of the user's choosing
        return _keys_at(model, key[1:])
    inner = models_in(fields[str(key[0])].annotation)
    return [name for each in inner for name in _keys_at(each, key[1:])]


def problems_of(error: ValidationError, model: type[BaseModel]) -> Iterator[Problem]:
    findings = error.errors(include_url=False)
    for finding in findings:
        key, kind, given = finding["loc"], finding["type"], finding["input"]
        if kind == "extra_forbidden":
            message = f"unknown key{suggestion(str(key[-1]), _keys_at(model, key[:-1]))}"
        elif kind == "value_error":
            message = finding["msg"].removeprefix("Value error, ")
        else:
            message = _WORDING.get(kind) or finding["msg"].replace("Input should", "it must")
            if isinstance(given, str | int | float):
                message += f", not {given!r:.60}"
        yield Problem(key, message)
