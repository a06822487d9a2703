"""Checks on the numbers that describe a design or a study."""

from numbers import Integral, Real
from typing import Any

from crjax.core.arrays import is_traced
from crjax.core.errors import DataError


def _plain(value: Any) -> Any:
    """An array that holds one number, as that number."""
    return value.item() if getattr(value, "shape", None) == () and not is_traced(value) else value


def whole_number(name: str, value: Any, *, least: int = 1, most: int = 2**31 - 1) -> int:
    """`value` as an int, or a `DataError`."""
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise DataError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def probability(name: str, value: Any) -> float:
    """`value` as a float, or a `DataError`."""
    value = _plain(value)
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise DataError(f"{name} must be a probability, from 0 to 1, not {value!r}.")
    return float(value)


def option(name: str, value: Any, choices: dict[Any, Any]) -> Any:
    """What `choices` holds for `value`, or a `DataError`."""
    value = _plain(value)
    if not isinstance(value, str | Real) or value not in choices:
        raise DataError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return choices[value]
