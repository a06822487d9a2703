"""Refusing covariates whose effects cannot be told from the baseline hazard, or from each other."""

import numpy as np

from crjax.core.errors import DataError
from crjax.tables.cells import listing
from crjax.tables.design import BLOCK, Design

_ROUNDING = 16 * np.finfo(np.float64).eps
_UNEXPLAINED = 1e-11  # the least share of a term's variance that the terms before it must leave


def check_rank(design: Design, covariates: np.ndarray, strata: np.ndarray | None) -> None:
    """Raise a DataError that names the terms, if any is constant or collinear (within strata)."""
    where = "in the rows used" if strata is None else "within each stratum"
    terms = np.array(design.terms, dtype=object)
    constant = [term for term, places in design.by_term.items() if not places]
    if covariates.size:
        with np.errstate(over="ignore", invalid="ignore"):
            gram, size = _centred_gram(covariates, strata)
        if huge := list(terms[~np.isfinite(np.diag(gram))]):
            raise DataError(f"The values of {listing(huge)} are too large to square. Rescale or correct them.")
        spread = np.sqrt(np.maximum(np.diag(gram), 0))
        constant += list(terms[spread <= _ROUNDING * size * np.sqrt(len(covariates))])
    if constant:
        raise DataError(
            f"The covariate {listing(constant)} is constant {where}, so its effect cannot be told from the "
            "baseline hazard. Remove it from the formula."
        )
    if len(terms) < 2:
        return
    correlation = gram / spread / spread[:, None]
    left = correlation.copy()
    for j, term in enumerate(terms):
        if left[j, j] < _UNEXPLAINED:
            slopes = np.abs(np.linalg.lstsq(correlation[:j, :j], correlation[:j, j])[0])
            raise DataError(
                f"The covariate {term!r} is collinear with {listing(terms[:j][slopes > 1e-4 * slopes.max()])} {where}, "
                "so their effects cannot be told apart. Remove one from the formula (or, for powers of one "
                "variable, use poly())."
            )
        left[j + 1 :, j + 1 :] -= np.outer(left[j + 1 :, j], left[j, j + 1 :]) / left[j, j]


def _centred_gram(covariates: np.ndarray, strata: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Cross-products about the (stratum) means, and the size of the values in each column."""
    n, k = covariates.shape
    # Subtracting a value that the data really have is exact for a constant, and leaves little to cancel later.
    if strata is None:
        sample = covariates[:: max(1, n // 256)]
        anchors, rows = np.sort(sample, axis=0)[None, len(sample) // 2], np.array([n])
    else:
        rows = np.bincount(strata)
        member = np.empty(len(rows), dtype=np.intp)
        member[strata] = np.arange(n)
        anchors = covariates[member]
    gram, sums, ones = np.zeros((k, k)), np.zeros(anchors.shape), np.ones(BLOCK)
    tiled = np.tile(anchors[0], (min(n, BLOCK), 1))  # broadcasting over rows this short is slower
    for start in range(0, n, BLOCK):
        block = slice(start, start + BLOCK)
        shifted = covariates[block] - (tiled[: n - start] if strata is None else anchors[strata[block]])
        gram += shifted.T @ shifted
        if strata is None:
            sums += ones[: len(shifted)] @ shifted
        else:
            sums += np.column_stack([np.bincount(strata[block], column, len(rows)) for column in shifted.T])
    return gram - sums.T @ (sums / rows[:, None]), np.abs(anchors).max(axis=0)
