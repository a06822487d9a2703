"""What a column that only the working models use, such as a marker recorded at failure, says of a failure's blanks."""

from typing import NamedTuple

import numpy as np

_LEAST_SPREAD = 1e-3  # of the column's own, for its residuals: the other columns may determine it but for rounding


class Marker(NamedTuple):
    """Its drawn regression among the failures, with predictors that are linear in the hazards' terms.

    A number has one predictor, its standardised residual. Categories have the log odds of each against the first.
    """

    slopes: np.ndarray  # (chains, predictors, k)
    offsets: np.ndarray  # (chains, n, predictors)
    classes: np.ndarray | None = None  # (chains, n, predictors), true for the category that a row has

    @classmethod
    def of_number(
        cls, values: np.ndarray, terms: np.ndarray, failed: np.ndarray, regression: tuple[np.ndarray, ...]
    ) -> "Marker":
        """From what `draw_linear` gives at the present `terms`, which are its last predictors."""
        means, spread, slopes = regression
        spread = np.maximum(spread, _LEAST_SPREAD * values[:, failed].std(axis=1))[:, None, None]
        slopes = slopes[:, None, -terms.shape[2] :] / spread
        return cls(slopes, (means - values)[:, :, None] / spread - terms @ slopes.mT)

    @classmethod
    def of_categories(cls, classes: np.ndarray, terms: np.ndarray, regression: tuple[np.ndarray, ...]) -> "Marker":
        """The same from `draw_multinomial`."""
        logits, slopes = regression[0], regression[1][:, :, -terms.shape[2] :]
        return cls(slopes, logits - terms @ slopes.mT, classes)

    def log_density(self, terms: np.ndarray, chains: slice, rows: np.ndarray) -> np.ndarray:
        """Of the column's values on some rows, at (..., chains, rows, k) terms, up to a constant for each row."""
        predictors = terms @ self.slopes[chains].mT + self.offsets[chains, rows]
        if self.classes is None:
            return -(predictors[..., 0] ** 2) / 2
        return (predictors * self.classes[chains, rows]).sum(axis=-1) - np.logaddexp.reduce(predictors, axis=-1)
