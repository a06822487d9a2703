"""What a column that only the working models use, such as a marker recorded at failure, says of a failure's blanks."""

from typing import NamedTuple

import numpy as np

# A marker's residual standard deviation is at least this fraction of its own, since the other columns may determine it
# to within rounding.
_LEAST_SD = 1e-3


class Marker(NamedTuple):
    """A drawn regression of one marker among the failures, as linear predictors in the hazards' terms.

    A number has one predictor, its standardised residual. Categories have the log odds of each against the first.
    """

    coef: np.ndarray  # (chains, predictors, k)
    offsets: np.ndarray  # (chains, n, predictors)
    classes: np.ndarray | None = None  # (chains, n, predictors), true for the category that a row has

    @classmethod
    def of_number(
        cls, values: np.ndarray, terms: np.ndarray, failed: np.ndarray, regression: tuple[np.ndarray, ...]
    ) -> "Marker":
        """A numerical marker, from the result of `draw_linear`, whose last predictors were the present `terms`."""
        means, sd, coef = regression
        sd = np.maximum(sd, _LEAST_SD * values[:, failed].std(axis=1))[:, None, None]
        coef = coef[:, None, -terms.shape[2] :] / sd
        return cls(coef, (means - values)[:, :, None] / sd - terms @ coef.mT)

    @classmethod
    def of_categories(cls, classes: np.ndarray, terms: np.ndarray, regression: tuple[np.ndarray, ...]) -> "Marker":
        """A categorical marker, from the result of `draw_multinomial`, whose last predictors were the `terms`."""
        logits = regression[0]
        coef = regression[1][:, :, -terms.shape[2] :]
        return cls(coef, logits - terms @ coef.mT, classes)

    def log_density(self, terms: np.ndarray, chains: slice, rows: np.ndarray) -> np.ndarray:
        """The marker's log density on some rows, at (..., chains, rows, k) terms, up to a constant for each row."""
        predictors = terms @ self.coef[chains].mT + self.offsets[chains, rows]
        if self.classes is None:
            return -(predictors[..., 0] ** 2) / 2
        return (predictors * self.classes[chains, rows]).sum(axis=-1) - np.logaddexp.reduce(predictors, axis=-1)
