"""The classes that stand for the schema's records."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from copulorpe.errors import InputError
from copulorpe.numerics.arrays import read_only
from copulorpe.storage.schema import RECORDS

T = TypeVar("T", bound=type)

# By record name: the class, and its attribute for each field.
_CLASSES: dict[str, tuple[type, dict[str, str]]] = {}
_NAMES: dict[type, str] = {}


def stored(record: str, /, **renamed: str) -> Callable[[T], T]:
    """Let a dataclass appear in model files, and make the arrays in its fields read-only.

    Its fields must be those of `record` in `schema.RECORDS`. `renamed` gives the attribute for each field that the
    class calls otherwise, as in ``marginals="_marginals"``.
    """
    if record not in RECORDS:
        raise TypeError(f'{record!r} is no record: list it in storage/schema/, and write @stored("its_name")')

    def register(cls: Any) -> Any:
        attributes = {field: renamed.get(field, field) for field in RECORDS[record]}
        if unmatched := {f.name for f in dataclasses.fields(cls) if f.init} ^ set(attributes.values()):
            raise TypeError(f"{cls.__name__} and the record {record!r} in storage/schema/ differ in {unmatched}")
        _CLASSES[record], _NAMES[cls] = (cls, attributes), record
        initialise = cls.__init__

        def set_state(self: Any, state: dict[str, Any]) -> None:
            vars(self).update(state, **{name: _locked(state[name]) for name in attributes.values()})

        @functools.wraps(initialise)
        def initialise_and_lock(self: Any, *args: Any, **kwargs: Any) -> None:
            initialise(self, *args, **kwargs)
            set_state(self, vars(self))

        cls.__init__, cls.__setstate__ = initialise_and_lock, set_state
        return cls

    return register


def to_record(model: object) -> tuple[str, dict[str, Any]]:
    """The name and the fields of a stored object's record."""
    if type(model) not in _NAMES:
        raise TypeError(f"a {type(model).__name__} cannot be saved")
    name = _NAMES[type(model)]
    return name, {field: getattr(model, attribute) for field, attribute in _CLASSES[name][1].items()}


def from_record(name: str, fields: dict[str, Any]) -> Any:
    """The object for a record whose fields are already objects. A field left out takes the class's default."""
    if name not in _CLASSES or not fields.keys() <= RECORDS[name].keys():
        raise InputError(f"the file holds a {name} that this release does not know; upgrade copulorpe")
    cls, attributes = _CLASSES[name]
    return cls(**{attributes[field]: value for field, value in fields.items()})


def _locked(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return read_only(value)
    if type(value) is tuple:
        return tuple(map(_locked, value))
    if type(value) is dict:
        return {key: _locked(item) for key, item in value.items()}
    return value
