"""Checks on the numbers that describe a design or a study."""

from numbers import Integral, Real
from typing import Any

from crjax.core.arrays import is_traced
from crjax.core.errors import DataError


def _unwrapped(value: Any) -> Any:
    """The number in an array of no dimensions. Any other value is returned as it is."""
    return value.item() if getattr(value, "shape", None) == () and not is_traced(value) else value


def whole_number(name: str, value: Any, *, least: int = 1, most: int = 2**31 - 1) -> int:
    """The argument `name` as an int from `least` to `most`. Any other value raises a `DataError`."""
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise DataError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def probability(name: str, value: Any) -> float:
    """The argument `name` as a float from 0 to 1. Any other value raises a `DataError`."""
    value = _unwrapped(value)
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise DataError(f"{name} must be a probability, from 0 to 1, not {value!r}.")
    return float(value)


def option(name: str, value: Any, choices: dict[Any, Any]) -> Any:
    """What `choices` holds for the argument `name`. A value that is not one of its keys raises a `DataError`."""
    value = _unwrapped(value)
    if not isinstance(value, str | Real) or value not in choices:
        raise DataError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return choices[value]
