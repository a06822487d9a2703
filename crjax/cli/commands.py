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


def _strict_json(value: Any) -> Any:
    """The same structure in strict JSON, which has no NaN or infinity."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _strict_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict_json(item) for item in value]
    return None if value is pd.NA or (isinstance(value, float) and not math.isfinite(value)) else value


def fit(arguments: Namespace) -> None:
    """`crjax fit`: fit a model, write the files that the flags name, and print the results as text or as JSON."""
    check_outputs(arguments)
    requests = Requests.read(*fit_file(arguments), arguments)
    analysis = requests.fit._analysis
    diagnostics = requests.fit.diagnostics
    results = list(requests.results())
    write_outputs(requests, results)
    if not arguments.json:
        print(text.fit_text(analysis, diagnostics, [*requests.estimates, *(result.table for result in results)]))
        return
    # Notes on reading can depend on the file's form, so they go to standard error only.
    diagnostics["warnings"] = [note for note in diagnostics["warnings"] if note not in analysis.data.notes]
    document = {name: diagnostics.pop(name) for name in ("model", "method", "variance")} | {"level": arguments.level}
    document |= {"limits": arguments.limits} if arguments.limits != "wald" else {}
    document |= {"coefficients": requests.summary.reset_index(), "kind": requests.kind}
    document |= {result.name: result.frame for result in results} | requests.lives() | {"diagnostics": diagnostics}
    print(json.dumps(_strict_json(document), indent=2, allow_nan=False, default=str))


def score(arguments: Namespace) -> None:
    """`crjax score`: score the predicted risks, and print the scores as text or as JSON."""
    frame, table = score_file(arguments)
    document = _strict_json({"level": arguments.level, "scores": frame})
    print(json.dumps(document, indent=2, allow_nan=False, default=str) if arguments.json else table)


def reproduce(arguments: Namespace) -> None:
    """`crjax reproduce`: rerun the papers' tables, and print each as it ends."""
    from crjax.simulate import papers  # only this command needs it

    if unknown := [name for name in arguments.tables if name not in papers.TABLES]:
        raise DataError(f"There is no table {unknown[0]!r}. The tables are: {', '.join(papers.TABLES)}.")
    for name in arguments.tables or papers.TABLES:
        print(papers.reproduce(name, replicates=arguments.replicates), end="\n\n", flush=True)
