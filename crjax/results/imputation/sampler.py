"""Running the chains until they have forgotten their start, and making a completed table from each."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from crjax.core.attribution.masking import Masking
from crjax.core.errors import DataError
from crjax.core.estimates import check_seed
from crjax.files.cells import listing
from crjax.files.provenance import Sampling
from crjax.results.imputation.chains import Chains
from crjax.results.imputation.layout import Layout
from crjax.runtime.progress import progress_bar
from crjax.runtime.settings import own_settings
from crjax.tables.blanks.completing import completed
from crjax.tables.blanks.reading import Incomplete

FEWEST_CYCLES = 10
MOST_CYCLES = 100
_MOST_IMPUTATIONS = 1000

# In standard deviations between chains: how much of their starting distance may be left once they count as settled, and
# the least distance from which they are taken to have started.
_NEAR_ENOUGH = 0.25
_LEAST_DISTANCE = 4


def check_request(imputations: Any, seed: Any) -> None:
    """Refuse a number of imputations that could not be pooled, or a seed that is not one."""
    if not isinstance(imputations, Integral) or not 2 <= int(imputations) <= _MOST_IMPUTATIONS:
        raise DataError(
            f"imputations must be a whole number from 2 to {_MOST_IMPUTATIONS:,}, such as 20, not {imputations!r}."
        )
    check_seed(seed)


def left_of_start(history: np.ndarray) -> np.ndarray:
    """How far each statistic may still be from its stationary value, in standard deviations between chains.

    `history` is (cycles, chains, statistics). Each cycle keeps a fraction of a chain's distance from the others, which
    is estimated as the autocorrelation in the later cycles. The starting distance has shrunk by that in every cycle.
    """
    means = history.mean(axis=1)
    late = (history - means[:, None])[len(history) // 2 - 1 :]
    moved = np.abs(means[-1] - means[0])
    sd = np.maximum(late.std(axis=1, ddof=1).mean(axis=0), moved / 1000)
    varies = sd > 1e-9 * np.abs(means[-1])
    autocorrelation = (late[1:] * late[:-1]).sum(axis=(0, 1)) / np.maximum((late[:-1] ** 2).sum(axis=(0, 1)), 1e-300)
    distance = np.maximum(moved / np.where(varies, sd, 1), _LEAST_DISTANCE)
    return varies * distance * autocorrelation.clip(0, 1) ** len(history)


def _cautions(incomplete: Incomplete, unsettled: list[Any]) -> Iterator[str]:
    """The warnings about the sampler. `unsettled` names the columns that have not settled, or None for the effects."""
    if unsettled:
        what = listing(name for name in unsettled if name is not None) or "the hazards' coefficients"
        yield (
            f"The imputations have not settled after {MOST_CYCLES} cycles, for {what}, so the results still depend on "
            "where they started. That happens when nearly all of a column is blank, or when columns that are blank "
            "together nearly determine each other. Leave such a column out, or let the formula derive it."
        )
    if incomplete.data.cluster is not None:
        yield (
            "Blanks are imputed as if the subjects of a cluster were independent. The standard errors allow for the "
            "clusters, but are too small if an incomplete column is much alike within clusters. Name in auxiliary the "
            "columns that explain the likeness."
        )


def completed_tables(
    incomplete: Incomplete, imputations: int, masking: Masking | None, seed: int, *, progress: bool = True
) -> Iterator[pd.DataFrame]:
    """A completed table for each imputation. They share the columns that have no blanks with the user's table."""
    bar = progress_bar(shown=progress, desc="Imputing", total=FEWEST_CYCLES, unit=" cycles")
    with own_settings(), bar:
        chains = Chains(Layout.of(incomplete, masking), int(imputations), int(seed))
        history = list[Any]()
        unsettled: list[Any] = [None]
        while unsettled and len(history) < MOST_CYCLES:
            history.append(chains.cycle())
            if len(history) >= FEWEST_CYCLES:
                left = {name: left_of_start(np.stack([cycle[name] for cycle in history])) for name in history[0]}
                unsettled = [name for name, distance in left.items() if (distance > _NEAR_ENOUGH).any()]
                bar.total += bool(unsettled)
            bar.update()
    auxiliary = tuple(column.name for column in incomplete.columns if column.role == "auxiliary")
    sampling = Sampling(len(history), auxiliary, tuple(_cautions(incomplete, unsettled)))
    values = [chains.imputed(chain) for chain in range(imputations)]
    columns = chains.columns
    return (completed(incomplete.rows, columns, imputed, sampling) for imputed in values)
