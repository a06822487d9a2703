"""A classifier that stands in for a working model, and how one copy of it is trained."""

from copy import deepcopy
from dataclasses import KW_ONLY, dataclass
from inspect import Parameter, signature
from numbers import Integral
from typing import Any

import numpy as np

from crjax.core.attribution.learned import ROUNDING
from crjax.core.errors import DataError, FitError


@dataclass(frozen=True, eq=False)
class Learner:
    """Any classifier as a working model of the method "dr", for when logistic models would fit badly.

    Give one as `missing_model` and one as `cause_model`: both working models must be learned. A learner is
    cross-fitted: the subjects, or the clusters, are dealt into folds by the fit's `seed`, and each fold is predicted by
    a copy of the classifier that was trained on the other folds. The standard errors take those probabilities as
    constants, which is valid if both learners are about right.

    Args:
        classifier: anything with scikit-learn's `fit(X, y)` and `predict_proba(X)`. It is never changed. With sampling
            weights, its `fit` must take `sample_weight`.
        formula: a right-hand side such as "years + age", or a list of column names, whose terms are the columns of X.
            There is no intercept, and nothing is included by default, so name the time and the model's covariates too.
        folds: the number of folds, at least 2.
        progress: whether to show a progress bar, once training has taken a second.

    Raises:
        DataError: the classifier lacks one of its two methods, or the formula or the number of folds is invalid.

    Example:
        >>> import crjax, numpy as np
        >>> class Frequencies:
        ...     def fit(self, X, y):
        ...         self.shares = np.bincount(y) / len(y)
        ...     def predict_proba(self, X):
        ...         return np.tile(self.shares, (len(X), 1))
        >>> learner = crjax.Learner(Frequencies(), "years + age")
        >>> outcome = crjax.Outcome("years", "status", censored="alive", unknown="unknown")
        >>> fit = crjax.nonparametric(crjax.demo_table(), outcome, missing_model=learner, cause_model=learner)
        >>> fit.diagnostics["learners"]["cause_model"]
        'Frequencies, cross-fitted in 5 folds'
    """

    classifier: Any
    formula: Any
    _: KW_ONLY
    folds: int = 5
    progress: bool = True

    def __post_init__(self) -> None:
        if isinstance(self.classifier, type):
            raise DataError(f"A Learner takes an instance, such as {self.classifier.__name__}(), not the class.")
        if lacking := [name for name in ("fit", "predict_proba") if not callable(getattr(self.classifier, name, None))]:
            raise DataError(
                f"A Learner needs a classifier with fit and predict_proba, and this {type(self.classifier).__name__} "
                f"has no {lacking[0]}."
            )
        if not isinstance(self.formula, str | list | tuple) or not self.formula:
            raise DataError(f"A Learner's formula names its columns, as in 'years + age', not {self.formula!r}.")
        if isinstance(self.folds, bool) or not isinstance(self.folds, Integral) or self.folds < 2:
            raise DataError(f"folds must be a whole number of at least 2, not {self.folds!r}.")


def terms_of(model: Any, name: str) -> Any:
    """The formula of the working model `name`, which may be a learner's."""
    if hasattr(model, "predict_proba"):
        raise DataError(
            f"{name} takes a formula or a list of column names, not a bare classifier. Put that within a Learner, as "
            "in crjax.Learner(classifier, 'years + age')."
        )
    return model.formula if isinstance(model, Learner) else model


def learner_name(learner: Learner) -> str:
    """How the printed fit describes a learner."""
    return f"{type(learner.classifier).__name__}, cross-fitted in {learner.folds} folds"


def _fresh(classifier: Any, seed: int) -> Any:
    """An untrained copy. If it follows scikit-learn's conventions, any randomness that has no seed gets this one."""
    copy = classifier.__sklearn_clone__() if hasattr(classifier, "__sklearn_clone__") else deepcopy(classifier)
    copy = deepcopy(classifier) if copy is classifier else copy
    if hasattr(copy, "get_params") and hasattr(copy, "set_params"):
        unseeded = [
            name for name, value in copy.get_params().items() if name.endswith("random_state") and value is None
        ]
        copy.set_params(**dict.fromkeys(unseeded, int(seed) % 2**32))
    return copy


def _weighting(classifier: Any, weights: np.ndarray | None) -> dict[str, Any]:
    """The keyword that passes the rows' weights to the classifier's `fit`; none if the weights are all equal."""
    if weights is None or np.ptp(weights) == 0:
        return {}
    if steps := getattr(classifier, "steps", None):  # a pipeline passes a keyword on to the step that it names
        return {f"{steps[-1][0]}__{name}": value for name, value in _weighting(steps[-1][1], weights).items()}
    parameters = signature(classifier.fit).parameters.values()
    if not any(
        parameter.name == "sample_weight" or parameter.kind is Parameter.VAR_KEYWORD for parameter in parameters
    ):
        raise DataError(
            f"The table has weights or counts, and {type(classifier).__name__}.fit takes no sample_weight. Choose a "
            "classifier that does."
        )
    return {"sample_weight": weights / weights.mean()}


def predicted(
    learner: Learner, seed: int, features: np.ndarray, classes: np.ndarray, weights: Any, new: np.ndarray, count: int
) -> np.ndarray:
    """Each class's probability for the features `new`, from a copy of the classifier trained on `features`.

    Of the `count` classes, the classifier sees only those that occur, numbered from 0. If only one occurs, nothing is
    trained.
    """
    present, codes = np.unique(classes, return_inverse=True)
    probabilities = np.zeros((len(new), count))
    name = type(learner.classifier).__name__
    if len(present) == 1:
        probabilities[:, present] = 1
        return probabilities
    classifier = _fresh(learner.classifier, seed)
    weighting = _weighting(learner.classifier, weights)
    try:
        classifier.fit(features, codes, **weighting)
        chances = np.asarray(classifier.predict_proba(new), float)
    except Exception as error:
        error.add_note(f"This arose in the Learner's {name}, on {len(features):,} failures and {len(present)} classes.")
        raise
    if chances.shape != (len(new), len(present)):
        raise FitError(f"{name}.predict_proba gave shape {chances.shape}, and not {(len(new), len(present))}.")
    if not ((chances >= 0).all() and (np.abs(chances.sum(axis=1) - 1) <= ROUNDING).all()):
        raise FitError(f"{name}.predict_proba must give probabilities, which add up to 1 on each row, and it did not.")
    probabilities[:, present[np.asarray(getattr(classifier, "classes_", np.arange(len(present))), int)]] = chances
    return probabilities / probabilities.sum(axis=1, keepdims=True)
