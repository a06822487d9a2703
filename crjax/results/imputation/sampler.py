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

FEWEST_CYCLES, MOST_CYCLES = 10, 100
_MOST_IMPUTATIONS = 1000
_NEAR_ENOUGH = 0.25  # of the standard deviation between chains, for what may be left of their start
_LEAST_DISTANCE = 4  # such standard deviations, from which they are taken to have started


def check_request(imputations: Any, seed: Any) -> None:
    """Refuse a number of imputations that could not be pooled, or a seed that is not one."""
    if not isinstance(imputations, Integral) or not 2 <= int(imputations) <= _MOST_IMPUTATIONS:
        raise DataError(
            f"imputations must be a whole number from 2 to {_MOST_IMPUTATIONS:,}, such as 20, not {imputations!r}."
        )
    check_seed(seed)


def left_of_start(history: np.ndarray) -> np.ndarray:
    """How far each of some statistics, (cycles, chains, statistics), may still be from where its chains are going.

    It is in standard deviations between chains. Each cycle keeps a share of a chain's distance from the others, which
    is estimated from the later cycles. The distance from the start has shrunk by that share in every cycle.
    """
    means = history.mean(axis=1)
    late = (history - means[:, None])[len(history) // 2 - 1 :]
    moved = np.abs(means[-1] - means[0])
    spread = np.maximum(late.std(axis=1, ddof=1).mean(axis=0), moved / 1000)
    varies = spread > 1e-9 * np.abs(means[-1])
    kept = (late[1:] * late[:-1]).sum(axis=(0, 1)) / np.maximum((late[:-1] ** 2).sum(axis=(0, 1)), 1e-300)
    distance = np.maximum(moved / np.where(varies, spread, 1), _LEAST_DISTANCE)
    return varies * distance * kept.clip(0, 1) ** len(history)


def _cautions(incomplete: Incomplete, unsettled: list[Any]) -> Iterator[str]:
    if unsettled:
        what = listing(name for name in unsettled if name is not None) or "the hazards' coefficients"
        yield (
            f"The imputations have not settled after {MOST_CYCLES} cycles, for {what}, so the results still depend on "
            "where they started. That happens when nearly all of a column is blank, or when columns that are blank "
            "together nearly determine each other. Leave such a column out, or let the formula derive it."
        )
    if incomplete.data.cluster is not None:
        yield (
            "Blanks are imputed as if the subjects of a cluster were independent. The errors allow for the clusters, "
            "but are too small if an incomplete column is much alike within them. Name in auxiliary the columns that "
            "explain that."
        )


def completed_tables(
    incomplete: Incomplete, imputations: int, masking: Masking | None, seed: int, *, progress: bool = True
) -> Iterator[pd.DataFrame]:
    """One for each imputation. They share the columns that have no blanks with the user's table."""
    bar = progress_bar(shown=progress, desc="Imputing", total=FEWEST_CYCLES, unit=" cycles")
    with own_settings(), bar:
        chains, history = Chains(Layout.of(incomplete, masking), int(imputations), int(seed)), list[Any]()
        unsettled: list[Any] = [None]
        while unsettled and len(history) < MOST_CYCLES:
            history.append(chains.cycle())
            if len(history) >= FEWEST_CYCLES:
                left = {name: left_of_start(np.stack([each[name] for each in history])) for name in history[0]}
                unsettled = [name for name, own in left.items() if (own > _NEAR_ENOUGH).any()]
                bar.total += bool(unsettled)
            bar.update()
    auxiliary = tuple(column.name for column in incomplete.columns if column.role == "auxiliary")
    sampling = Sampling(len(history), auxiliary, tuple(_cautions(incomplete, unsettled)))
    values, columns = [chains.imputed(chain) for chain in range(imputations)], chains.columns
    return (completed(incomplete.rows, columns, own, sampling) for own in values)
