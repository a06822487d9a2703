"""A column as the imputation models see it: categories, or a number on a scale that makes it roughly normal."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from crjax.tables.columns import Column, is_blank
from crjax.tables.labels import Labels
from crjax.tables.variables import MOST_VALUES

# Where a column is first used. A "working" column is only in a working model, and is needed only for failures.
Role = Literal["formula", "auxiliary", "working"]

# The most categories that a modelled column may have, since its regression has coefficients for each.
MOST_LEVELS = 30
# A column of a few distinct numbers is imputed as categories only if each is seen this often, on average.
_OFTEN = 10
_POWERS = (1 / 2, 1 / 3, 0)  # the Box–Cox powers that are tried, with 0 for the logarithm
# A power must raise the log likelihood by this much per value. The logarithm does so at a skewness of about 0.8.
_CLEAR_GAIN = 0.05
# The largest proportion of zeros in a column that may still be given a root. More make a spike that no power mends.
_MOST_ZEROS = 0.1


@dataclass(frozen=True, eq=False)
class ModelledColumn:
    """One column that the imputation models use, over the kept rows.

    Attributes:
        name: its label in the table.
        role: whether it is in the formula, auxiliary, or only in a working model.
        values: the codes of its categories, or else its numbers to the `power`; NaN where it has no value.
        blank: the rows that are to be imputed.
        examples: for each category, a row that has it; None if the column is imputed as a number.
        power: the Box–Cox power on whose scale a number is imputed, with 0 for the logarithm.
        bounds: the limits between which imputed `values` must lie.
        categorical: whether a formula takes it as categories.
    """

    name: Any
    role: Role
    values: np.ndarray
    blank: np.ndarray
    examples: np.ndarray | None = None
    power: float = 1
    bounds: tuple[float, float] = (-np.inf, np.inf)
    categorical: bool = False

    @classmethod
    def of(cls, name: Any, role: Role, column: Column, blank: np.ndarray, counts: np.ndarray) -> "ModelledColumn":
        """Choose how to model a column: as categories, or as a number to some power.

        `counts` says how many subjects each row stands for, and is 0 on all but one of a subject's rows.
        """
        seen = ~is_blank(column)
        numbers = column.codes if isinstance(column, Labels) else column
        distinct, first, codes = np.unique(numbers[seen], return_index=True, return_inverse=True)
        few = len(distinct) <= 2 or len(distinct) <= min(MOST_VALUES, counts[seen].sum() / _OFTEN)
        values = np.full(len(seen), np.nan)
        if isinstance(column, Labels) or (few and blank.any()):
            values[seen] = codes
            return cls(name, role, values, blank, np.flatnonzero(seen)[first])
        power = 1 if few else _best_power(numbers[seen], counts[seen])
        values[seen] = _raised(numbers[seen], power)
        return cls(name, role, values, blank, None, power, (0 if 0 < power < 1 else -np.inf, np.inf))

    @property
    def levels(self) -> int:
        """The number of its categories; 0 for a number."""
        return 0 if self.examples is None else len(self.examples)

    @property
    def provisional(self) -> float:
        """A value for its blanks until they are imputed: the median."""
        return float(np.nanquantile(self.values, 0.5, method="lower"))

    def numbers(self, values: np.ndarray) -> np.ndarray:
        """Turn `values` from the scale of the `power` back into the column's own units."""
        return values if self.power == 1 else np.exp(values) if self.power == 0 else values ** (1 / self.power)

    def predictors(self, values: np.ndarray) -> np.ndarray:
        """The `values` as terms of a regression, along a last axis. A skewed number enters on both of its scales."""
        if self.levels:
            return (values[..., None] == np.arange(1, self.levels)).astype(float)
        return np.nan_to_num(np.stack([values] if self.power == 1 else [values, self.numbers(values)], axis=-1))


def _raised(numbers: np.ndarray, power: float) -> np.ndarray:
    return np.log(numbers) if power == 0 else numbers**power


def _best_power(numbers: np.ndarray, counts: np.ndarray) -> float:
    """The power under which numbers that are not negative are most nearly normal; but 1, unless that is clearly worse.

    A few zeros are left out of the comparison, since they have no Box–Cox likelihood, and rule out the logarithm.
    """
    zero = numbers == 0
    if numbers.min() < 0 or np.average(zero, weights=counts) > _MOST_ZEROS:
        return 1
    powers = [power for power in _POWERS if power > 0 or not zero.any()]
    numbers, counts = numbers[~zero], counts[~zero]
    # With a geometric mean of 1, the Jacobian of the Box–Cox transform drops out of the likelihood.
    numbers = numbers / np.exp(np.average(np.log(numbers), weights=counts))

    def log_likelihood(power: float) -> float:
        values = _raised(numbers, power) / (power or 1)
        return -np.log(np.average((values - np.average(values, weights=counts)) ** 2, weights=counts)) / 2

    best = max(powers, key=log_likelihood)
    return best if log_likelihood(best) > log_likelihood(1) + _CLEAR_GAIN else 1
