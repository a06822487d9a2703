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
_SCENARIO = "scenario.json"  # in a folder whose name is too short to tell its scenario
_LONGEST = 255  # the bytes in a file's name, on most file systems

Scenarios = dict[str, dict[str, Any]]  # by folder name


def full_name(scenario: Mapping[str, Any]) -> str:
    """Such as "mechanism=mar,n=200"."""
    return ",".join(f"{quote(factor, safe='')}={quote(str(scenario[factor]), safe='')}" for factor in sorted(scenario))


def folder_name(scenario: Mapping[str, Any]) -> str:
    """The full name or, if that is too long for a folder, its start and a digest."""
    name = full_name(scenario)
    return name if len(name) <= _LONGEST else f"{name[:100]}={hashlib.sha256(name.encode()).hexdigest()[:32]}"


def scenario_folder(folder: Path, scenario: Mapping[str, Any]) -> Path:
    """The folder for a scenario's study. One with a shortened name is made now, with the full name in it."""
    own = folder / folder_name(scenario)
    if own.name != full_name(scenario) and not (own / _SCENARIO).exists():
        write_json(own / _SCENARIO, full_name(scenario))
    return own


def record_scenarios(folder: Path, scenarios: Sequence[Mapping[str, Any]]) -> None:
    """List these scenarios, ahead of any that earlier calls listed."""
    new = {folder_name(each): {factor: _plain(value) for factor, value in each.items()} for each in scenarios}
    write_json(folder / _LIST, new | {name: each for name, each in _recorded(folder).items() if name not in new})


def stored_scenarios(folder: Path) -> Scenarios:
    """The scenarios that are listed or have a study, with their factors in one order. Empty if they make no grid."""
    names = [path.parent.name for path in folder.glob(f"*=*/{MANIFEST}")]
    found, parsed = _recorded(folder), {name: _parsed(folder / name) for name in names}
    for name in sorted(names, key=lambda name: [_rank(value) for value in parsed[name].values()]):
        found.setdefault(name, parsed[name])
    factors = list(next(iter(found.values()), ()))
    if any(each.keys() != set(factors) for each in found.values()):
        return {}
    found = {name: {factor: each[factor] for factor in factors} for name, each in found.items()}
    return found if len({tuple(each.values()) for each in found.values()}) == len(found) else {}


def _recorded(folder: Path) -> Scenarios:
    """The list. Without a sound one, the folders' names still tell the scenarios."""
    with suppress(OSError, ValueError, TypeError, AttributeError):
        return {name: dict(each) for name, each in json.loads((folder / _LIST).read_bytes()).items()}
    return {}


def _plain(value: Any) -> Any:
    if isinstance(value, bool | str | None):
        return value
    return int(value) if isinstance(value, Integral) else float(value)


def _parsed(folder: Path) -> dict[str, Any]:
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


def _rank(value: Any) -> tuple[bool, Any]:
    return (False, value) if isinstance(value, Real) else (True, str(value))
