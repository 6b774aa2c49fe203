"""How an option is declared and checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from napari_tvnmf.model.errors import InputError


class Weights(NamedTuple):
    """The paper's λs and λt, in the data's own units."""

    spatial: float
    spectral: float


@dataclass(frozen=True)
class Option:
    """An option's default, range and help text. A default of None means "choose from the data"."""

    label: str
    kind: Literal["integer", "number", "flag", "choice", "weights", "ranges", "range", "reference"]
    default: Any
    help: str
    minimum: float = 0
    maximum: float = math.inf
    choices: tuple[str, ...] = ()
    advanced: bool = True

    def checked(self, name: str, value: Any) -> Any:
        """`value` as a plain Python value, or an error that says what the option takes."""
        if value is None and self.default is None:
            return None
        match self.kind:
            case "integer" if _is_number(value, Integral) and self._in_range(value):
                return int(value)
            case "number" if _is_number(value, Real) and self._in_range(value):
                return float(value)
            case "flag" if isinstance(value, bool | np.bool_):
                return bool(value)
            case "choice" if isinstance(value, str) and value in self.choices:
                return value
            case "weights" if _is_pair(value) and all(map(self._in_range, value)):
                return Weights(*map(float, value))
            case "ranges" if np.iterable(value) and all(map(_is_pair, value)):
                return tuple((float(min(pair)), float(max(pair))) for pair in value)
            case "range" if _is_pair(value) and not np.isnan(value).any():
                return (float(min(value)), float(max(value)))
            case "reference" if not isinstance(value, bool | np.bool_):
                return value
        raise InputError(f"{name} must be {self._accepted()}, not {value!r}.")

    def _in_range(self, value: float) -> bool:
        return math.isfinite(value) and self.minimum <= value <= self.maximum

    def _accepted(self) -> str:
        bounds = f"from {self.minimum:g} to {self.maximum:g}"
        if math.isinf(self.maximum):
            bounds = f"of at least {self.minimum:g}"
        return {
            "integer": f"a whole number {bounds}",
            "number": f"a number {bounds}",
            "flag": "True or False",
            "choice": "one of " + ", ".join(map(repr, self.choices)),
            "weights": "a pair (spatial, spectral) of finite, non-negative numbers",
            "ranges": "a list of (low, high) pairs",
            "range": "a pair (low, high)",
            "reference": "a file, an array or a number",
        }[self.kind]


def _is_number(value: Any, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _is_pair(value: Any) -> bool:
    is_sequence = isinstance(value, tuple | list) or np.ndim(value) == 1
    return is_sequence and len(value) == 2 and all(_is_number(item, Real) for item in value)


def declare(label: str, kind: Any, default: Any, help: str, **limits: Any) -> Any:
    """A dataclass field of `Declared` that carries its `Option`."""
    return field(default=default, metadata={"option": Option(label, kind, default, help, **limits)})


@dataclass(frozen=True, kw_only=True)
class Declared:
    """A set of declared options, checked on construction."""

    def __post_init__(self) -> None:
        for name, option in self.options().items():
            object.__setattr__(self, name, option.checked(name, getattr(self, name)))

    @classmethod
    def options(cls) -> dict[str, Option]:
        """The declarations, by option name."""
        return {item.name: item.metadata["option"] for item in fields(cls)}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Settings from saved values; options that are left out keep their defaults."""
        if unknown := sorted(set(values) - set(cls.options())):
            raise InputError(
                f"Unknown settings: {', '.join(unknown)}. "
                f"The settings are: {', '.join(cls.options())}."
            )
        return cls(**values)

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> Self:
        """Settings from a mapping that holds every option, and perhaps other things."""
        return cls(**{name: values[name] for name in cls.options()})

    def to_dict(self) -> dict[str, Any]:
        """The values by name, ready to pass as keyword arguments or to save as JSON."""
        return {name: getattr(self, name) for name in self.options()}
