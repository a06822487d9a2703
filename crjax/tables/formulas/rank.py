"""Finding covariates whose effects cannot be told from the baseline hazard, or from each other."""

import numpy as np

from crjax.core.errors import DataError
from crjax.files.cells import listing
from crjax.tables.formulas.design import BLOCK, Design

_ROUNDING = 16 * np.finfo(np.float64).eps  # relative to a column's values, a standard deviation below this is noise
_UNEXPLAINED = 1e-11  # the least share of a term's variance that the terms before it must leave


def absorbed_columns(design: Design, covariates: np.ndarray, strata: np.ndarray | None) -> list[int]:
    """The columns that add nothing to the strata and the columns before them.

    Raises:
        DataError: a column would add nothing even without the strata, or the strata absorb them all.
    """
    terms = design.terms
    empty = [term for term, indices in design.by_term.items() if not indices]
    constant, collinear = _aliased(terms, covariates, strata)
    absorbed = sorted([*constant, *collinear])
    if absorbed and strata is not None:
        constant, collinear = _aliased(terms, covariates, None)
    if empty or constant or (absorbed and len(absorbed) == len(terms)):
        names = empty + [terms[index] for index in constant]
        where = "in the rows used" if names else "within each stratum"
        raise DataError(
            f"The covariate {listing(names or terms)} is constant {where}, so its effect cannot be told from the "
            "baseline hazard. Remove it from the formula."
        )
    for index, others in collinear.items():
        raise DataError(
            f"The covariate {terms[index]!r} is collinear with {listing(terms[other] for other in others)} in the rows "
            "used, so their effects cannot be told apart. Remove one from the formula (or, for powers of one "
            "variable, use poly())."
        )
    return absorbed


def _aliased(
    terms: list[str], covariates: np.ndarray, strata: np.ndarray | None
) -> tuple[list[int], dict[int, np.ndarray]]:
    """The columns that are constant (within strata); and for each collinear one, the earlier ones that explain it."""
    if not covariates.size:
        return [], {}
    with np.errstate(over="ignore", invalid="ignore"):
        gram, size = _centred_gram(covariates, strata)
    if huge := [term for term, square in zip(terms, np.diag(gram), strict=True) if not np.isfinite(square)]:
        raise DataError(f"The values of {listing(huge)} are too large to square. Rescale or correct them.")
    norms = np.sqrt(np.maximum(np.diag(gram), 0))
    independent = norms > _ROUNDING * size * np.sqrt(len(covariates))
    constant = np.flatnonzero(~independent).tolist()
    norms = np.where(independent, norms, np.inf)
    correlation = gram / norms / norms[:, None]
    # Gaussian elimination leaves on the diagonal the share of each column's variance that earlier ones do not explain.
    unexplained = correlation.copy()
    collinear = {}
    for j in np.flatnonzero(independent).tolist():
        if unexplained[j, j] >= _UNEXPLAINED:
            unexplained[j + 1 :, j + 1 :] -= (
                np.outer(unexplained[j + 1 :, j], unexplained[j, j + 1 :]) / unexplained[j, j]
            )
            continue
        independent[j] = False
        earlier = np.flatnonzero(independent[:j])
        coefficients = np.abs(np.linalg.lstsq(correlation[np.ix_(earlier, earlier)], correlation[earlier, j])[0])
        collinear[j] = earlier[coefficients > 1e-4 * coefficients.max()]
    return constant, collinear


def _centred_gram(covariates: np.ndarray, strata: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Cross-products about the (stratum) means, and the size of the values in each column."""
    n, k = covariates.shape
    # Subtracting a value that the data really have is exact for a constant, and leaves little to cancel later.
    if strata is None:
        sample = covariates[:: max(1, n // 256)]
        anchors = np.sort(sample, axis=0)[None, len(sample) // 2]
        n_rows = np.array([n])
    else:
        n_rows = np.bincount(strata)
        member = np.empty(len(n_rows), dtype=np.intp)
        member[strata] = np.arange(n)
        anchors = covariates[member]
    gram = np.zeros((k, k))
    sums = np.zeros(anchors.shape)
    ones = np.ones(BLOCK)
    tiled = np.tile(anchors[0], (min(n, BLOCK), 1))  # broadcasting over rows this short is slower
    for start in range(0, n, BLOCK):
        block = slice(start, start + BLOCK)
        shifted = covariates[block] - (tiled[: n - start] if strata is None else anchors[strata[block]])
        gram += shifted.T @ shifted
        if strata is None:
            sums += ones[: len(shifted)] @ shifted
    if strata is not None:  # summed all at once, since each block would take time in proportion to the strata
        sums = np.column_stack([np.bincount(strata, covariates[:, j] - anchors[strata, j]) for j in range(k)])
    return gram - sums.T @ (sums / n_rows[:, None]), np.abs(anchors).max(axis=0)
