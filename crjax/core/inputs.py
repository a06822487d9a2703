"""Turning the caller's arrays into the columns of a sample, and checking them."""

from typing import Any

import jax
import numpy as np

from crjax.core.arrays import is_traced
from crjax.core.errors import DataError, warn
from crjax.core.inspected_subjects import cannot_be_joined
from crjax.core.numerics.sorting import dense_codes, namespace

Columns = dict[str, Any]

_MATRICES = ("covariates", "auxiliary")  # the inputs with several columns
_UNITS = ("subject", "cluster")  # the inputs that hold labels of any type, which are renumbered from 0
_CODES = ("cause", "strata", "resolved", "verified")  # the inputs that hold whole numbers


def as_columns(given: Columns, n_causes: int) -> Columns:
    """Arrays of the right shapes and of JAX's current float type. Columns given as None are left out."""
    if not isinstance(n_causes, int | np.integer) or n_causes < 1:
        raise DataError(f"n_causes must be a positive Python integer, not {n_causes!r}.")
    columns = {name: namespace(value).asarray(value) for name, value in given.items() if value is not None}
    if columns["time"].ndim != 1 or not columns["time"].size:
        raise DataError(f"time must be a vector with at least one row, not an array of shape {columns['time'].shape}.")
    n = len(columns["time"])
    float_type = jax.dtypes.canonicalize_dtype(float)
    columns.setdefault("covariates", np.zeros((n, 0), float_type))
    if float_type != np.float64 and any(columns[name].dtype == np.float64 for name in ("time", "covariates")):
        warn(
            "JAX is about to cut float64 input down to float32, which makes false ties. Turn on 64-bit mode with "
            "jax.config.update('jax_enable_x64', True), or pass float32 arrays if that is what you want."
        )
    for name, value in columns.items():
        if name in _MATRICES and value.ndim == 1:
            value = value[:, None]
        _check_shape(name, value, n, n_causes)
        try:
            columns[name] = _convert(name, value, float_type)
        except (TypeError, ValueError):
            wanted = "labels of one kind, with no blanks" if name in _UNITS else "numbers"
            raise DataError(f"{name} must hold {wanted}. The table-level functions take any labels.") from None
    return columns


def _convert(name: str, value: Any, float_type: Any) -> Any:
    """One column in the type that a sample needs. Raises `TypeError` for text or dates where numbers belong."""
    if name in _UNITS:
        return namespace(value).where(value != value, -1, dense_codes(value))  # -1 for NaN
    if value.dtype.kind in "USMm":
        raise TypeError
    if name in _CODES and value.dtype.kind in "biu":
        return value.astype(int) if value.dtype.kind == "u" else value
    return value.astype(float if name in _CODES else float_type, copy=False)


def _check_shape(name: str, value: Any, n: int, n_causes: int) -> None:
    if name in _MATRICES:
        fits = value.ndim == 2 and len(value) == n
        wanted = f"({n}, any)"
    elif name == "cause":
        fits = value.shape in ((n,), (n, n_causes))
        wanted = f"({n},) or ({n}, {n_causes})"
    else:
        fits = value.shape == (n,)
        wanted = f"({n},)"
    if not fits:
        raise DataError(f"{name} has shape {value.shape}, but must have shape {wanted}: one row for each time.")


def as_candidates(cause: Any, n_causes: int) -> Any:
    """The (n, m) mask of each row's candidate causes, from a vector of codes (−1 for unknown) or from such a mask."""
    if cause.ndim == 1:
        return (cause[:, None] == np.arange(1, n_causes + 1)) | (cause[:, None] == -1)
    return cause.astype(bool)


def check_rows(columns: Columns, n_causes: int, until: Any) -> Any:
    """Raise for invalid rows. Under a JAX transformation, which cannot raise, return whether all are valid.

    Rows of weight or count 0 are padding, and may hold anything.
    """
    xp = namespace(columns, until)
    time = columns["time"]
    cause = columns["cause"]
    faults = {}
    present = True
    for name in ("weights", "counts"):
        if name in columns:
            faults[f"{name} must be finite and not negative"] = ~(xp.isfinite(columns[name]) & (columns[name] >= 0))
            present = present & (columns[name] != 0)
    faults["time must be finite and not negative"] = ~(xp.isfinite(time) & (time >= 0))
    faults["covariates must be finite"] = ~xp.isfinite(columns["covariates"]).all(axis=1)
    if "entry" in columns:
        valid = (columns["entry"] == 0) | ((columns["entry"] > 0) & (columns["entry"] < time))
        faults["entry must be before time and not negative"] = ~valid
    faults |= {f"{name} must not be blank": columns[name] < 0 for name in _UNITS if name in columns}
    if "strata" in columns:
        faults["strata must be whole numbers"] = columns["strata"] != columns["strata"] // 1
    if cause.ndim == 1:
        known_code = (cause >= -1) & (cause <= n_causes) & (cause == cause // 1)
        faults[f"cause must be 0 (censored), -1 (unknown) or a whole number from 1 to {n_causes}"] = ~known_code
    else:
        faults["candidates must be true or false"] = ((cause != 0) & (cause != 1)).any(axis=1)
    for name in sorted({"resolved", "verified"} & columns.keys()):
        second_stage = columns[name]
        possible = as_candidates(cause, n_causes)
        description = "a failure's candidate causes"
        if name == "verified":
            possible = possible.any(axis=1, keepdims=True)
            description = "the causes, on a failure"
        not_found = xp.isnan(second_stage) | (second_stage == 0) | (second_stage == -1)
        allowed = not_found | (as_candidates(second_stage, n_causes) & possible).any(axis=1)
        faults[f"{name} must be one of {description}, or 0 if none was found"] = ~allowed
    if "after" in columns:
        after = columns["after"]
        failed = as_candidates(cause, n_causes).any(axis=1)
        faults["after must be NaN on censored rows"] = ~xp.isnan(after) & ~failed
        faults["after must be before time and not negative, or NaN if time is exact"] = (after < 0) | (after >= time)
        rule = "a subject's rows since its failure's after must have no gap, and the same covariates and weights"
        faults[rule] = cannot_be_joined(columns)
        if until is not None:
            faults["until must not fall between a failure's after and time"] = (after < until) & (until < time)

    if is_traced(columns, until):
        return ~xp.stack([(rows & present).any() for rows in faults.values()]).any()
    for rule, rows in faults.items():
        if (bad := np.flatnonzero(rows & present)).size:
            more = f" and {bad.size - 5} more" if bad.size > 5 else ""
            raise DataError(
                f"{rule}: see rows {bad[:5].tolist()}{more}. Correct them; a subject who has not failed is censored "
                "when last seen. Weight 0 leaves rows out, which biases the results if their fault depends on the "
                "outcome."
            )
    return np.True_
