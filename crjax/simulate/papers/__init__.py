"""The papers' simulation tables, run again, and crjax's own tables of its methods' performance."""

from crjax.core.documentation import described
from crjax.simulate.checks import option, whole_number
from crjax.simulate.papers import (
    blank_covariates,
    bordes,
    coverage,
    effraimidis_dahl,
    learners,
    lu_liang,
    masked,
    missing_patterns,
    thin_data,
    trials,
    wrong_labels,
)
from crjax.simulate.papers.reproduction import Reproduction, Runner, compare

__all__ = ["TABLES", "Reproduction", "reproduce"]

_TABLES = {
    "lu-liang-1": lu_liang.TABLE_1,
    "lu-liang-2": lu_liang.TABLE_2,
    "bordes-2014-1": bordes.TABLE_1,
    "bordes-2014-2": bordes.TABLE_2,
    "bordes-2014-3": bordes.TABLE_3,
    "bordes-2014-4": bordes.TABLE_4,
    "bordes-2014-5": bordes.TABLE_5,
    "bordes-2010-1": bordes.PREPRINT_TABLE_1,
    "masked-1": masked.TABLE_1,
    "masked-2": masked.TABLE_2,
    "effraimidis-dahl-1": effraimidis_dahl.FIGURE_1,
    "double-robustness": lu_liang.DOUBLE_ROBUSTNESS,
    "bands": lu_liang.BANDS,
    "coverage": coverage.TABLE,
    "thin-data": thin_data.TABLE,
    "trials": trials.TABLE,
    "masked-sets": missing_patterns.TABLE,
    "wrong-labels": wrong_labels.TABLE,
    "learners": learners.TABLE,
    "blanks": blank_covariates.TABLE,
    "blanks-other-models": blank_covariates.OTHER_MODELS,
}
TABLES = tuple(_TABLES)


@described()
def reproduce(name: str, *, replicates: int | None = None, progress: bool = True) -> Reproduction:
    """Run one of `TABLES` with seed 0, and set each figure beside the paper's, if a paper prints that table.

    Args:
        name: the table's name in `TABLES`, such as "lu-liang-1".
        replicates: how many for each scenario; by default as many as the paper ran, or the table's own number if no
            paper prints it.
        progress: whether to show progress bars.

    Returns:
        A `Reproduction`, which prints as the table and holds its figures as a DataFrame.

    References:
        Lu and Liang (2008)
        Bordes, Dauxois and Joly (2010)
        Bordes, Dauxois and Joly (2014)
        Effraimidis and Dahl (2013)
        The masked-cause paper

    Example:
        >>> import crjax
        >>> crjax.simulate.papers.TABLES[0]
        'lu-liang-1'
        >>> print(crjax.simulate.papers.reproduce("lu-liang-1"))  # doctest: +SKIP
    """
    table = option("The table", name, _TABLES)
    replicates = table.replicates if replicates is None else whole_number("replicates", replicates, least=2)
    return compare(name, table, Runner(replicates, bool(progress)))
