"""A grid's folder: a study's folder for each scenario, and a list that keeps the scenarios' order and types."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Integral, Real
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from crjax.simulate.checkpoints.folder import MANIFEST, write_json

_LIST = "grid.json"
_SCENARIO = "scenario.json"  # holds a scenario's full name, in a folder whose own name had to be shortened
_LONGEST = 255  # the most bytes in a file's name, on most file systems

Scenarios = dict[str, dict[str, Any]]  # each scenario's factors and values, by the name of its folder


def full_name(scenario: Mapping[str, Any]) -> str:
    """A scenario's name, such as "mechanism=mar,n=200": its factors in alphabetical order, percent-encoded."""
    return ",".join(f"{quote(factor, safe='')}={quote(str(scenario[factor]), safe='')}" for factor in sorted(scenario))


def folder_name(scenario: Mapping[str, Any]) -> str:
    """The full name or, if that is too long for a folder, its start and a digest."""
    name = full_name(scenario)
    return name if len(name) <= _LONGEST else f"{name[:100]}={hashlib.sha256(name.encode()).hexdigest()[:32]}"


def scenario_folder(folder: Path, scenario: Mapping[str, Any]) -> Path:
    """The folder for a scenario's study. If its name is shortened, it is made at once, to hold the full name."""
    subfolder = folder / folder_name(scenario)
    if subfolder.name != full_name(scenario) and not (subfolder / _SCENARIO).exists():
        write_json(subfolder / _SCENARIO, full_name(scenario))
    return subfolder


def record_scenarios(folder: Path, scenarios: Sequence[Mapping[str, Any]]) -> None:
    """Write these scenarios into the grid's list, ahead of any that earlier calls listed."""
    new = {
        folder_name(scenario): {factor: _json_value(value) for factor, value in scenario.items()}
        for scenario in scenarios
    }
    write_json(
        folder / _LIST, new | {name: scenario for name, scenario in _recorded(folder).items() if name not in new}
    )


def stored_scenarios(folder: Path) -> Scenarios:
    """The scenarios that are listed or have a study, with their factors in one order.

    The result is empty if they do not make one grid: if their factors differ, or if two have the same values.
    """
    names = [path.parent.name for path in folder.glob(f"*=*/{MANIFEST}")]
    scenarios = _recorded(folder)
    parsed = {name: _scenario_from_name(folder / name) for name in names}
    for name in sorted(names, key=lambda name: [_sort_key(value) for value in parsed[name].values()]):
        scenarios.setdefault(name, parsed[name])
    factors = list(next(iter(scenarios.values()), ()))
    if any(scenario.keys() != set(factors) for scenario in scenarios.values()):
        return {}
    scenarios = {name: {factor: scenario[factor] for factor in factors} for name, scenario in scenarios.items()}
    return scenarios if len({tuple(scenario.values()) for scenario in scenarios.values()}) == len(scenarios) else {}


def _recorded(folder: Path) -> Scenarios:
    """The scenarios in the grid's list. There are none if the list is absent or damaged."""
    with suppress(OSError, ValueError, TypeError, AttributeError):
        return {name: dict(scenario) for name, scenario in json.loads((folder / _LIST).read_bytes()).items()}
    return {}


def _json_value(value: Any) -> Any:
    """A factor's value as a Python type that JSON can hold."""
    if isinstance(value, bool | str | None):
        return value
    return int(value) if isinstance(value, Integral) else float(value)


def _scenario_from_name(folder: Path) -> dict[str, Any]:
    """A scenario's factors and values, read from the name of its folder."""
    name = folder.name
    with suppress(OSError, ValueError):
        name = str(json.loads((folder / _SCENARIO).read_bytes()))
    pairs = (part.partition("=") for part in name.split(","))
    return {unquote(factor): _value(unquote(text)) for factor, _, text in pairs}


def _value(text: str) -> Any:
    """The value that prints as `text`."""
    for kind in (int, float):
        with suppress(ValueError):
            if str(kind(text)) == text != "nan":
                return kind(text)
    return {"None": None, "True": True, "False": False}.get(text, text)


def _sort_key(value: Any) -> tuple[bool, Any]:
    """A key that sorts a factor's values: numbers first, and then the others as text."""
    return (False, value) if isinstance(value, Real) else (True, str(value))
