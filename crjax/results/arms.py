"""The values of one column that an analysis compares, such as a trial's arms."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from crjax.core.attribution.working_designs import default_design, dummies
from crjax.core.errors import DataError
from crjax.estimators import nonparametric
from crjax.estimators.methods import working_models
from crjax.files.cells import as_list, value_of
from crjax.results.analysis import Analysis
from crjax.runtime.settings import own_settings
from crjax.tables import Marginal, Prepared
from crjax.tables.labels import Labels
from crjax.tables.variables import MOST_VALUES, as_categories, fitted_column, rows_with, varies_within_subjects


class Arms(NamedTuple):
    """A column, and the values of it that are compared, with the reference first."""

    column: Any
    values: list[Any]
    newdata: list[Any]  # what to predict for each value: its group, or a `Marginal`
    like_formula: bool  # whether the formula's coefficients have the same reference

    @classmethod
    def read(cls, analysis: Analysis, compare: Any) -> "Arms":
        """Read the user's `compare`: a column's name, or a dict from that to the reference or a list of values."""
        if isinstance(compare, Mapping) and len(compare) != 1:
            raise DataError(f"compare is one column, as in 'arm' or {{'arm': 'placebo'}}, not {compare!r}.")
        name, given = next(iter(compare.items())) if isinstance(compare, Mapping) else (compare, None)
        data = analysis.data
        values = [value_of(value) for value in as_list(given)]
        name, column = fitted_column(data, name)
        if isinstance(column, Labels):  # spell the values as the fit does
            values = [column.values[column.codes[rows_with(data, name, value)][0]] for value in as_list(given)]
        if len(values) < 2:
            try:
                codes, categories = as_categories(data, name)
            except DataError as error:
                raise DataError(f"{error} List the values to compare, as in {{{name!r}: [60, 70]}}.") from None
            first = codes[rows_with(data, name, values[0])][0] if values else _reference_index(data, name, categories)
            values = [categories[first], *categories[:first], *categories[first + 1 :]]
        if not 2 <= len(values) <= MOST_VALUES or len(set(values)) < len(values):
            raise DataError(f"Compare 2 to {MOST_VALUES} different values of {name!r}, not {len(values):,}.")
        if len(analysis.by) > 1:
            raise DataError("compare is for a fit with one column in by. Use contrast for groups of several.")
        newdata = values if analysis.by else [Marginal({name: value}) for value in values]
        return cls(name, values, newdata, _references(data, name) <= {str(values[0])})


def _references(data: Prepared, name: Any) -> set[str]:
    """The reference categories that the formula's terms use for a column."""
    parts = (part for term in data.terms for part in data.parts[term] if "".join(part.pieces) == str(name))
    return {part.reference for part in parts if part.reference is not None}


def _reference_index(data: Prepared, name: Any, values: Any) -> int:
    """The index among `values` of the formula's reference, or else 0."""
    return next((index for index, value in enumerate(values) if str(value) in _references(data, name)), 0)


def in_groups(analysis: Analysis, name: Any, *, stratified: bool = False) -> Analysis:
    """The same rows with no model for the hazards, in the groups of one column, and with the same working models.

    Matched sets are its clusters, unless its tests are to be `stratified` by them.
    """
    data = analysis.data
    codes, labels = as_categories(data, name)
    if analysis.by:
        if analysis.by != (fitted_column(data, name)[0],):
            raise DataError(
                "This fit was made with by=, and can compare only those groups. Leave out by, or fit it again with "
                f"by={name!r}."
            )
        return analysis
    if analysis.own_method_description or varies_within_subjects(codes, data.subject):
        reason = (
            "your own method may need the covariates"
            if analysis.own_method_description
            else "it changes over a subject's rows"
        )
        raise DataError(f"Groups of {name!r} cannot be tested from this fit, as {reason}. Use crjax.nonparametric.")
    method = analysis.method_of_shares
    designs: dict[str, Any] = {"missing_design": None, "cause_design": None}
    for keyword in working_models(method):
        field = keyword.replace("model", "design")
        designs[field] = _default_design(analysis) if getattr(data, field) is None else getattr(data, field)
    grouped = replace(
        data,
        **designs,
        covariates=data.covariates[:, :0],
        terms=(),
        levels=(),
        periods=None,
        cluster=data.strata if analysis.variance.by_strata and not stratified else data.cluster,
        strata=None,
        censoring=None,
        strata_labels=(),
        groups=codes,
        group_labels=tuple(labels),
    )
    return Analysis.solve(
        nonparametric.KIND,
        grouped,
        method=method,
        masking=analysis.masking,
        by=(name,),
        variance_options=analysis.variance_options,
        model_options={"by_stratum": False},
    )


def _default_design(analysis: Analysis) -> np.ndarray:
    """The fit's default working design, in the order of the table's rows."""
    data = analysis.data
    solved = analysis.solved
    with own_settings():
        design = np.asarray(solved.on_sample(default_design, dummies(data.levels)))
    return design[np.argsort(solved.sample.order)[: len(data.time)]]
