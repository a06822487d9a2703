"""Hiding causes in a real table, to see how well a method recovers what the complete table says."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from crjax.core.documentation import described
from crjax.core.documentation.arguments import TABLE_ARGUMENTS
from crjax.core.errors import DataError, FitError
from crjax.core.sample import Sample
from crjax.core.status import Status
from crjax.core.tracing.settings import with_array_settings
from crjax.runtime.settings import own_settings
from crjax.simulate.checks import whole_number
from crjax.simulate.designs.design import Design, as_numbers
from crjax.simulate.designs.draws import uniforms
from crjax.tables import Outcome, Prepared, prepare
from crjax.tables.outcomes.outcome import second_stage_column
from crjax.tables.table import Table, as_frame

_CENSORED = "(censored)"
_UNKNOWN = "(unknown)"


@described(TABLE_ARGUMENTS)
def hide_causes(table: Any, outcome: Outcome, *, known: Any, seed: int = 0) -> tuple[pd.DataFrame, Outcome]:
    """A copy of a table with some failures' causes hidden, and the `Outcome` that reads it.

    Args:
        outcome: which columns hold the time and the cause, and what the labels mean. It may have neither a second stage
            nor inspections.
        known: the probability that a failure keeps its cause: one number (missing completely at random), or one for
            each row in order, or a function from the table to those. Causes are missing at random if it uses times and
            covariates, and not at random if it uses the cause.
        seed: a whole number, which decides whose causes are hidden.

    Returns:
        The copy, as a DataFrame, and its `Outcome`. The copy's cause column holds the causes' names, "(censored)" and
        "(unknown)".

    Example:
        >>> import crjax
        >>> table, outcome = {"t": [1, 2, 3, 4], "c": [1, 2, 0, 1]}, crjax.Outcome("t", "c")
        >>> hidden, outcome = crjax.simulate.hide_causes(table, outcome, known=lambda rows: rows["t"] < 3)
        >>> hidden["c"].tolist(), outcome.unknown
        (['1', '2', '(censored)', '(unknown)'], ['(unknown)'])
    """
    frame = as_frame(table)
    generator = np.random.default_rng(whole_number("seed", seed, least=0, most=2**63 - 1))
    data, chances = _prepare(frame, outcome, None, known)
    sets, set_of_row = np.unique(data.candidates, axis=0, return_inverse=True)
    names = ["|".join(np.array(data.causes, object)[members]) or _CENSORED for members in sets]
    names = [
        _UNKNOWN if len(members) > 1 and members.all() else name for members, name in zip(sets, names, strict=True)
    ]
    labels = np.array(names, object)[set_of_row.reshape(-1)]
    labels[data.candidates.any(axis=1) & (generator.random(len(labels)) >= chances)] = _UNKNOWN

    hidden = frame.copy()
    hidden.isetitem(Table(frame).locate(outcome.cause), labels)
    censored, unknown = ([label] if label in labels else [] for label in (_CENSORED, _UNKNOWN))
    return hidden, replace(outcome, censored=censored, unknown=unknown, recode=None, blank=None, causes=data.causes)


@described(hide_causes, TABLE_ARGUMENTS)
def from_table(
    table: Any,
    outcome: Outcome,
    formula: str | Sequence[str] | None,
    truth: Any | Callable[[Sample], Any],
    *,
    known: Any,
) -> Design:
    """A design that keeps a real table's rows, and hides its causes afresh in each replicate.

    Only the hiding varies, so a study's `sd` is the noise that hiding adds. Standard errors also hold the table's own
    sampling error, so they exceed that `sd`, and coverage is above its nominal level.

    Args:
        truth: the target, (m, k) or (k,); or an array-level estimator, whose `coef` on the table as given is taken.

    Returns:
        A `Design` whose terms and causes have the table's names.

    Example:
        >>> import crjax
        >>> table = {"t": [1, 2, 3, 4], "c": ["a", "b", "b", "a"], "age": [50, 70, 60, 40]}
        >>> outcome = crjax.Outcome("t", "c", censored=())
        >>> design = crjax.simulate.designs.from_table(table, outcome, "age", [[0], [0]], known=0.7)
        >>> design.causes, design.terms
        (('a', 'b'), ('age',))
    """
    data, chances = _prepare(as_frame(table), outcome, formula, known)
    if not data.causes:
        raise DataError("Nobody in the table fails, so there is no cause to hide.")
    with own_settings():
        complete = Sample.from_arrays(
            data.time, data.candidates, data.covariates, n_causes=len(data.causes), entry=data.entry
        )
        if callable(truth):
            estimate = truth(complete)
            if status := int(getattr(estimate, "status", 0)):
                raise FitError(f"The table as given cannot be fitted. {Status(status).message}")
            truth = estimate.coef
        sample = jax.device_get(complete)
    chances = chances[sample.order]

    @with_array_settings
    def draw(key: Array) -> Sample:
        hidden = sample.failed & (uniforms(key, 1, len(chances))[0] >= chances)
        return replace(jax.tree.map(jnp.asarray, sample), candidates=hidden[:, None] | sample.candidates)

    return Design(draw, truth, terms=data.terms, causes=data.causes)


def _prepare(frame: pd.DataFrame, outcome: Outcome, formula: Any, known: Any) -> tuple[Prepared, np.ndarray]:
    """The usable rows, and each one's probability of keeping its cause."""
    rows = frame if frame.index.is_unique else frame.reset_index(drop=True)
    if second_stage_column(outcome) is not None or outcome.after is not None:
        raise DataError(
            "Causes can be hidden only where there is no second stage or inspection. Use a table with neither."
        )
    data = prepare(rows, outcome, formula)
    chances = known(frame.copy()) if callable(known) else known
    if isinstance(chances, pd.Series) and not chances.index.equals(frame.index):
        raise DataError("known is a Series with another index than the table's. Give the table's rows, in order.")
    chances = as_numbers("known", chances)
    if chances.shape not in ((), (len(frame),)):
        raise DataError(f"known must be one number, or one for each of {len(frame):,} rows, not shape {chances.shape}.")
    chances = np.broadcast_to(chances, len(frame))[rows.index.get_indexer(data.index)]
    if (wrong := data.candidates.any(axis=1) & ~((chances >= 0) & (chances <= 1))).any():
        raise DataError(f"known must be a probability, from 0 to 1, but is not for {data.describe_rows(wrong)}.")
    return data, chances
