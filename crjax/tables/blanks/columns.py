"""A column as the imputation models see it: categories, or a number on a scale that makes it roughly normal."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from crjax.tables.columns import Column, is_blank
from crjax.tables.labels import Labels
from crjax.tables.variables import MOST_VALUES

Role = Literal["formula", "auxiliary", "working"]  # the last is in a working model alone, and is needed for failures

MOST_LEVELS = 30  # of a column that is modelled: its regression has a line of coefficients for each
_OFTEN = 10  # times that each of a few numbers is seen, on average, if they are to be imputed as categories
_POWERS = (1 / 2, 1 / 3, 0)  # those of Box and Cox that are tried, with 0 for the logarithm
_CLEAR_GAIN = 0.05  # in log likelihood for each value, which the logarithm gives at a skewness of about 0.8


@dataclass(frozen=True, eq=False)
class Modelled:
    """One column, over the kept rows.

    Attributes:
        name: its label in the table.
        values: the codes of its categories, or else its numbers to the `power`. They are NaN where it has none.
        blank: the rows that are to be imputed.
        examples: for categories, a row that has each.
        bounds: between which imputed `values` must lie.
        categorical: whether a formula declares it so.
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
    def of(cls, name: Any, role: Role, column: Column, blank: np.ndarray, counts: np.ndarray) -> "Modelled":
        """`counts` says how many subjects each row stands for, and is 0 on all but one of a subject's rows."""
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
        """Some `values` of a number, in its own units."""
        return values if self.power == 1 else np.exp(values) if self.power == 0 else values ** (1 / self.power)

    def predictors(self, values: np.ndarray) -> np.ndarray:
        """Some `values` as terms of a regression, along a last axis. A skewed number enters on both of its scales."""
        if self.levels:
            return (values[..., None] == np.arange(1, self.levels)).astype(float)
        return np.nan_to_num(np.stack([values] if self.power == 1 else [values, self.numbers(values)], axis=-1))


def _raised(numbers: np.ndarray, power: float) -> np.ndarray:
    return np.log(numbers) if power == 0 else numbers**power


def _best_power(numbers: np.ndarray, counts: np.ndarray) -> float:
    """The one under which positive numbers are most likely to be normal; but 1, unless another is clearly better."""
    if numbers.min() <= 0:
        return 1
    numbers = numbers / np.exp(np.average(np.log(numbers), weights=counts))  # so that the Jacobian is the power alone

    def log_likelihood(power: float) -> float:
        values = _raised(numbers, power) / (power or 1)
        return -np.log(np.average((values - np.average(values, weights=counts)) ** 2, weights=counts)) / 2

    best = max(_POWERS, key=log_likelihood)
    return best if log_likelihood(best) > log_likelihood(1) + _CLEAR_GAIN else 1
