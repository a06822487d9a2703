"""The papers' simulation tables, run again."""

from crjax.simulate._checks import option, whole_number
from crjax.simulate.papers import _bordes, _effraimidis_dahl, _lu_liang, _masked
from crjax.simulate.papers._reproduction import Reproduction, Runner, compare

__all__ = ["TABLES", "Reproduction", "reproduce"]

_TABLES = {
    "lu-liang-1": _lu_liang.TABLE_1,
    "lu-liang-2": _lu_liang.TABLE_2,
    "bordes-2014-1": _bordes.TABLE_1,
    "bordes-2014-2": _bordes.TABLE_2,
    "bordes-2014-3": _bordes.TABLE_3,
    "bordes-2014-4": _bordes.TABLE_4,
    "bordes-2014-5": _bordes.TABLE_5,
    "bordes-2010-1": _bordes.PREPRINT_TABLE_1,
    "masked-1": _masked.TABLE_1,
    "masked-2": _masked.TABLE_2,
    "effraimidis-dahl-1": _effraimidis_dahl.FIGURE_1,
    "double-robustness": _lu_liang.DOUBLE_ROBUSTNESS,
    "bands": _lu_liang.BANDS,
}
TABLES = tuple(_TABLES)


def reproduce(name: str, *, replicates: int | None = None, progress: bool = True) -> Reproduction:
    """Run one of `TABLES` with seed 0, and set each figure beside the printed one.

    Args:
        name: which table.
        replicates: how many for each scenario; by default, as many as the paper ran.
        progress: whether to show progress bars.

    Example:
        >>> import crjax
        >>> crjax.simulate.papers.TABLES[0]
        'lu-liang-1'
        >>> print(crjax.simulate.papers.reproduce("lu-liang-1"))  # doctest: +SKIP
    """
    table = option("The table", name, _TABLES)
    replicates = table.replicates if replicates is None else whole_number("replicates", replicates, least=2)
    return compare(name, table, Runner(replicates, bool(progress)))
