"""What a formula may call: formulaic's transforms, with natural splines added and a few mended."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS, stateful_transform

from crjax.tables.limits import MAX_CATEGORIES, check_distinct


def as_factor(values: Any) -> Any:
    """Text as a Series, which is how formulaic knows it for categories, and without categories that no row has."""
    if isinstance(values, FactorValues):
        return values
    if isinstance(values, np.ndarray) and values.dtype.kind == "U":
        return pd.Series(values, dtype=object)
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return pd.Series(values).cat.remove_unused_categories()
    return values


def _categories(data: Any, *arguments: Any, **options: Any) -> Any:
    check_distinct("C(...)", pd.Series(data).nunique(), MAX_CATEGORIES, "categories")
    return TRANSFORMS["C"](as_factor(data), *arguments, **options)


def replaced(owner: Any, *arguments: Any, **options: Any) -> Any:
    """`owner.replace(...)`. Categories may get new labels, as text may, and keep their order."""
    if not isinstance(getattr(owner, "dtype", None), pd.CategoricalDtype):
        return owner.replace(*arguments, **options)
    labels = pd.Series(owner.cat.categories, dtype=object).replace(*arguments, **options).astype(object)
    codes, distinct = pd.factorize(labels)
    return pd.Series(pd.Categorical.from_codes(np.append(codes, -1)[owner.cat.codes], distinct, owner.cat.ordered))


@stateful_transform
def recoded(values: Any, _state: Any = None) -> Any:
    """The result of `map`, `replace` or `apply`: numbers if every fitted row got a number, and otherwise labels.

    Left to pandas, the type would depend on its version, on the column's type and on the rows at hand.
    """
    if not isinstance(values, pd.Series):
        return values
    inferred = values if values.dtype.kind in "biuf" else values.astype(object).infer_objects()
    if _state.setdefault("numbers", inferred.dtype.kind in "biuf"):
        return inferred
    return values.astype(object) if values.dtype.kind in "biuf" else values


@stateful_transform
def _natural_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    _state: Any = None,
) -> Any:
    """The basis of R's `ns`: cubic B-splines, held to no curvature at the bounds and straight beyond them."""
    from scipy.interpolate import BSpline  # slow to import

    x = np.asarray(x, dtype=np.float64)
    if not _state:
        if (df is None) == (knots is None) or (df is not None and not (isinstance(df, int) and df > 0)):
            raise ValueError("ns takes either df, a whole number of columns, or knots")
        low = x.min() if lower_bound is None else lower_bound
        high = x.max() if upper_bound is None else upper_bound
        inner = (
            np.sort(np.ravel(knots)) if df is None else np.quantile(x[(x >= low) & (x <= high)], np.arange(1, df) / df)
        )
        if not (np.diff([low, *inner, high]) > 0).all():
            raise ValueError(f"the knots of ns, {np.r_[low, inner, high].tolist()}, must all differ; give a lower df")
        _state["knots"] = np.r_[[low] * 4, inner, [high] * 4]
    knots = _state["knots"]
    n_splines = len(knots) - 4
    inside = np.clip(x, knots[0], knots[-1])
    # The first B-spline is dropped for the intercept. QR gives the combinations of the others whose second derivative
    # is 0 at both bounds.
    curvature = BSpline(knots, np.eye(n_splines), 3)(knots[[0, -1]], 2)[:, 1:]
    natural = np.linalg.qr(curvature.T, mode="complete").Q[:, 2:]
    spline = BSpline(knots, np.vstack([np.zeros(n_splines - 3), natural]), 3)
    basis = spline(inside) + spline(inside, 1) * (x - inside)[:, None]
    return FactorValues(dict(enumerate(basis.T, start=1)), kind="numerical", format="{name}[{field}]")


def _with_intercept(spline: Callable[..., Any]) -> Any:
    """A cardinal spline whose columns add up to 1, marked so that the first is left out where it must be."""

    def marked(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
        basis = spline(x, *arguments, _state=_state, **options)
        return basis if _state["constraints"] is not None else FactorValues(basis, spans_intercept=True, drop_field=1)

    return stateful_transform(marked)


FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    **{name: _with_intercept(TRANSFORMS[name]) for name in ("cr", "cs", "cc")},
    "C": _categories,
    "ns": _natural_spline,
    "sqrt": np.sqrt,
    "exp10": lambda x: np.power(10.0, x),  # formulaic's is x to the power 10
}
