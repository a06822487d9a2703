"""The bridge between the levels: from a table to a `Sample`, and from an `Estimate` back to a table."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from crjax.api.keywords import Columns, Options
from crjax.core.attribution.masking import Masking
from crjax.core.attribution.misclassification import Misclassification
from crjax.core.documentation import described
from crjax.core.documentation.arguments import TABLE_ARGUMENTS
from crjax.core.errors import DataError, FitError
from crjax.core.estimates import Estimate, usable
from crjax.core.numerics.sorting import namespace
from crjax.core.sample import Sample
from crjax.core.status import Status
from crjax.estimators import cox_shared_baseline
from crjax.estimators.cross_fitted import check_method
from crjax.estimators.kinds import Labels
from crjax.estimators.parametric.families import flatten
from crjax.estimators.parametric.labels import parametric_kind, tree_labels
from crjax.results.coefficients import Coefficients
from crjax.results.samples import as_arrays, cross_fitted_options, numbered, unlabelled
from crjax.tables import CovariatePath, Learner, Outcome, Prepared, prepare
from crjax.tables.cross_fitting import cross_fitted, learners_of
from crjax.tables.profiles import read_profiles


@dataclass(frozen=True, eq=False, repr=False)
class Encoded:
    """A table as arrays, with the labels that turn results back into its own terms.

    Attributes:
        sample: the rows that were used, as a `Sample`. The order of its input is the table's.
        options: the array level's keywords for any working models, masking and misclassification that were given. A
            learner has been cross-fitted, and is there as its probabilities.
    """

    sample: Sample
    options: dict[str, Any]
    _data: Prepared

    @property
    def causes(self) -> tuple[str, ...]:
        """The labels of the causes 1 to m."""
        return self._data.causes

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the k covariates."""
        return self._data.terms

    @property
    def strata(self) -> tuple[Any, ...]:
        """The labels of the strata, which the sample numbers from 0."""
        return self._data.strata_labels

    @property
    def index(self) -> pd.Index:
        """The table's index for the rows that were used, in the order in which `shares` and `influence` give them."""
        return self._data.index

    def covariates(self, newdata: Any) -> np.ndarray:
        """The covariates of some profiles, encoded with the table's own categories and knots.

        Args:
            newdata: a dict or a table of profiles.

        Returns:
            An array with a row of k terms for each profile.
        """
        if newdata is None or isinstance(newdata, CovariatePath):
            raise DataError("covariates takes a dict or a table of profiles. For a path, give its table.")
        profiles = read_profiles(newdata, self._data._design, None, self._data.clock, None)
        return np.stack([profile.covariates for profile in profiles]).astype(self.sample.time.dtype)

    def summary(
        self, estimate: Estimate, *, level: float = 0.95, ratios: bool = False, family: Any = None
    ) -> pd.DataFrame:
        """Label an `Estimate` with the table's causes and terms.

        An array of shape (m, k) or (k,) is labelled with the causes and terms, and so is a dict's entry "coef". Other
        parameters keep their names, in brackets unless they are the names of terms, and a first axis of length m is
        taken to run over the causes.

        Args:
            estimate: what an estimator's `fit`, or `infer`, returned for this sample.
            level: the confidence level of the limits.
            ratios: whether to add the exponentials of the estimates and limits, such as hazard ratios.
            family: for a parametric fit whose causes differ in family, a dict from each cause's label to its family.

        Returns:
            A DataFrame in the form of `Fit.summary`.
        """
        if not isinstance(estimate, Estimate) or np.ndim(estimate.status):
            raise DataError("summary takes one Estimate. For a batch of them, take each with jax.tree.map.")
        if not usable(estimate.status):
            raise FitError(Status(int(estimate.status)).message)
        coef, se = (self._named(part) for part in (estimate.coef, estimate.se))
        values = np.append(flatten(coef), estimate.ancillary)
        variances = np.append(flatten(se) ** 2, np.diagonal(estimate.joint_covariance)[len(flatten(se)) :])
        labels = self._labels(estimate, coef, family)
        from_built_in_model = bool({"aliased", "steps"} & estimate.diagnostics.keys())
        if len(labels) != len(values) or (from_built_in_model and estimate.coef.size and "coef" not in coef):
            raise DataError(
                f"The estimate has {len(values)} parameters, which do not fit this table's {len(self.causes)} causes "
                f"and {len(self.terms)} terms. Give one that was made from its sample."
            )
        df = None if estimate.df is None or np.isinf(estimate.df) else int(estimate.df)
        return Coefficients.labelled(self._data, labels, values, np.diag(variances), ratios, df).table(level)

    def _named(self, tree: Any) -> Any:
        """The same tree, arranged so that it has an entry "coef" only if that holds the effects of the terms."""
        m, k = len(self.causes), len(self.terms)
        tree = {"coef": tree} if hasattr(tree, "shape") else tree
        if isinstance(tree, Mapping) and "coef" in tree and getattr(tree["coef"], "shape", None) not in ((m, k), (k,)):
            return {"estimate" if name == "coef" else name: leaf for name, leaf in tree.items()}
        return tree

    def _labels(self, estimate: Estimate, coef: Any, family: Any) -> Labels:
        """The (cause, term) of each parameter. What the estimate holds tells which kind of model it came from."""
        if family is not None and not callable(family):
            return parametric_kind(family, None).labels(self._data)
        if "parameters" in estimate.diagnostics:
            return tree_labels(estimate.diagnostics["parameters"], self._data)
        if estimate.ancillary.size:
            return cox_shared_baseline.KIND.labels(self._data)
        terms = {f"({term})": term for term in self.terms}
        return [(cause, terms.get(name, name)) for cause, name in tree_labels(coef, self._data)]

    def __repr__(self) -> str:
        return f"<{len(self.index):,} encoded rows, with the causes {self.causes} and the terms {self.terms}>"


def _rows_of(design: np.ndarray, sample: Sample) -> Any:
    """A working model's design, in the order of the sample's rows."""
    xp = namespace(sample.order)
    return xp.take(design.astype(sample.time.dtype), xp.asarray(sample.order), axis=0, mode="clip")


@described(TABLE_ARGUMENTS, Options)
def encode(
    table: Any,
    outcome: Outcome,
    formula: Columns = None,
    *,
    missing_model: Columns | Learner = None,
    cause_model: Columns | Learner = None,
    masking: Masking | None = None,
    misclassification: Misclassification | None = None,
    weights: str | None = None,
    counts: str | None = None,
    subject: str | None = None,
    cluster: str | None = None,
    strata: Columns = None,
    until: float | None = None,
    seed: int = 0,
) -> Encoded:
    """Turn a table into a `Sample` for the array level. The table is read and checked as it is for a fit.

    The sample is in JAX's present precision. If that is float32, there is the warning of `Sample.from_arrays`.

    Args:
        seed: for the folds of a `Learner`.

    Returns:
        An `Encoded`. It has the `sample`; the labels `causes`, `terms`, `strata` and `index`; `options`, to pass on to
        an estimator; `covariates(newdata)`, for profiles; and `summary(estimate)`, which labels an `Estimate`.

    Example:
        >>> import crjax
        >>> table = {"t": [1, 2, 3, 4, 5], "c": ["a", "b", "b", "a", "alive"], "arm": ["y", "x", "y", "x", "y"]}
        >>> encoded = crjax.encode(table, crjax.Outcome("t", "c", censored="alive"), "arm")
        >>> encoded.covariates({"arm": "y"}).tolist()
        [[1.0]]
        >>> encoded.summary(crjax.estimators.cox.fit(encoded.sample)).index.tolist()
        [('a', 'arm[T.y]'), ('b', 'arm[T.y]')]
    """
    working: dict[str, Any] = {"missing_model": missing_model, "cause_model": cause_model}
    units: dict[str, Any] = {"weights": weights, "counts": counts, "subject": subject, "cluster": cluster}
    data = prepare(
        table, outcome, formula, **working, **units, strata=strata, until=until, misclassification=misclassification
    )
    designs = zip(working, (data.missing_design, data.cause_design), strict=True)
    options: dict[str, Any] = {name: partial(_rows_of, design) for name, design in designs if design is not None}
    if learners := learners_of(data):
        check_method("dr", learners)
        options = cross_fitted_options(cross_fitted(data, seed), len(data.time))
    if misclassification is not None:
        options["misclassification"] = numbered(data, len(data.time))
    if masking is not None:
        options["masking"] = unlabelled(masking, data)
    return Encoded(Sample.from_arrays(**as_arrays(data, None)), options, data)
