"""A grid's folder: a study's folder for each scenario, and a list that keeps the scenarios' order and types."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Integral, Real
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from crjax.simulate.checkpoints.folder import MANIFEST, write_json

_LIST = "grid.json"

Scenarios = dict[str, dict[str, Any]]  # by folder name


def folder_name(scenario: Mapping[str, Any]) -> str:
    """Such as "mechanism=mar,n=200"."""
    return ",".join(f"{quote(factor, safe='')}={quote(str(scenario[factor]), safe='')}" for factor in sorted(scenario))


def record_scenarios(folder: Path, scenarios: Sequence[Mapping[str, Any]]) -> None:
    """List these scenarios, ahead of any that earlier calls listed."""
    new = {folder_name(each): {factor: _plain(value) for factor, value in each.items()} for each in scenarios}
    write_json(folder / _LIST, new | {name: each for name, each in _recorded(folder).items() if name not in new})


def stored_scenarios(folder: Path) -> Scenarios:
    """The scenarios that are listed or have a study, with their factors in one order. Empty if they make no grid."""
    names = [path.parent.name for path in folder.glob(f"*=*/{MANIFEST}")]
    found, parsed = _recorded(folder), {name: _parsed(name) for name in names}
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


def _parsed(name: str) -> dict[str, Any]:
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
