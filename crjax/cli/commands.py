"""What each command does."""

import json
import math
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from crjax.cli.demo import demo
from crjax.cli.devices import devices
from crjax.cli.fitting import fit_file
from crjax.cli.outputs import check_outputs, write_outputs
from crjax.cli.requests import Requests
from crjax.cli.scoring import score_file
from crjax.core.errors import DataError
from crjax.display import text

__all__ = ["demo", "devices", "fit", "reproduce", "score"]


def _plain(value: Any) -> Any:
    """The same structure in strict JSON, which has no NaN or infinity."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if value is pd.NA or (isinstance(value, float) and not math.isfinite(value)) else value


def fit(arguments: Namespace) -> None:
    """`crjax fit`."""
    check_outputs(arguments)
    requests = Requests.read(*fit_file(arguments), arguments)
    analysis, diagnostics = requests.fit._analysis, requests.fit.diagnostics
    results = list(requests.results())
    write_outputs(requests, results)
    if not arguments.json:
        print(text.fit_text(analysis, diagnostics, [*requests.estimates, *(result.table for result in results)]))
        return
    # Notes on reading can depend on the file's form, so they go to standard error only.
    diagnostics["warnings"] = [note for note in diagnostics["warnings"] if note not in analysis.data.notes]
    found = {name: diagnostics.pop(name) for name in ("model", "method", "variance")} | {"level": arguments.level}
    found |= {"limits": arguments.limits} if arguments.limits != "wald" else {}
    found |= {"coefficients": requests.summary.reset_index(), "kind": requests.kind}
    found |= {result.name: result.frame for result in results} | requests.lives() | {"diagnostics": diagnostics}
    print(json.dumps(_plain(found), indent=2, allow_nan=False, default=str))


def score(arguments: Namespace) -> None:
    """`crjax score`."""
    frame, table = score_file(arguments)
    found = _plain({"level": arguments.level, "scores": frame})
    print(json.dumps(found, indent=2, allow_nan=False, default=str) if arguments.json else table)


def reproduce(arguments: Namespace) -> None:
    """`crjax reproduce`."""
    from crjax.simulate import papers  # only this command needs it

    if unknown := [name for name in arguments.tables if name not in papers.TABLES]:
        raise DataError(f"There is no table {unknown[0]!r}. The tables are: {', '.join(papers.TABLES)}.")
    for name in arguments.tables or papers.TABLES:
        print(papers.reproduce(name, replicates=arguments.replicates), end="\n\n", flush=True)
