"""What a table remembers in `DataFrame.attrs`: its file's value labels, lines and spellings, and any imputed cells."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

VALUE_LABELS = "value_labels"  # {column: {code: label}}
TWINS = "twin_spellings"  # {column: [text, ...]}: different spellings of one number, such as 1.1 and 1.10
SOURCE = "source"  # a Source
COMPLETION = "imputed"  # a Completion
LINE, SHEET_ROW = "line of the file", "row of the sheet"


class _Record(str):
    """An object that passes for a short constant string, so that it can be kept in `DataFrame.attrs`.

    pandas copies attrs at every step, compares them in `concat` and writes them to Parquet as JSON. All of these, and
    pickle, see only the string.
    """

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)


class Source(_Record):
    """Where each row was in a text file or sheet. Rows are recognised by their cells, so they may be moved."""

    row_numbers: pd.Index  # the number that an editor shows beside each row, named LINE or SHEET_ROW
    spellings: dict[int, pd.Categorical]  # by position, the text of each column that has twin spellings
    _width: int  # the number of columns that were read
    _hashes: np.ndarray  # a hash of each row's cells

    @classmethod
    def of(cls, frame: pd.DataFrame, row_numbers: pd.Index, spellings: dict[int, pd.Categorical]) -> Self:
        source = cls("crjax.read_table")
        source.row_numbers = row_numbers
        source.spellings = spellings
        source._width = frame.shape[1]
        source._hashes = _hash_rows(frame)
        return source

    def recognise(self, frame: pd.DataFrame) -> np.ndarray:
        """The position that each row of `frame` had when it was read, or -1 where that is not certain."""
        unknown = np.full(len(frame), -1)
        size = len(self._hashes)
        try:
            hashes = _hash_rows(frame.iloc[:, : self._width])
        except (TypeError, ValueError):  # cells that no text file has, such as sets
            return unknown
        # The index is trusted if the row that each of its labels points to has the same cells.
        index = self.row_numbers if frame.index.name == self.row_numbers.name else pd.RangeIndex(size)
        by_index = index.get_indexer(frame.index) if frame.index.dtype.kind == "i" else unknown
        may_be_renumbered = len(frame) != size and frame.index.equals(pd.RangeIndex(len(frame)))
        if not may_be_renumbered and (by_index >= 0).all() and (self._hashes[by_index] == hashes).all():
            return by_index
        # Otherwise a row is recognised by its cells alone, if no other row of the file had the same.
        known = pd.Index(self._hashes)
        if not pd.Index(hashes).isin(known).all():  # once cells are edited, one row may have come to look like another
            return unknown
        is_unique = ~known.duplicated(keep=False)
        return np.append(np.flatnonzero(is_unique), -1)[known[is_unique].get_indexer(pd.Index(hashes))]


def _hash_rows(frame: pd.DataFrame) -> np.ndarray:
    return pd.util.hash_pandas_object(frame, index=False).to_numpy()


def source_of(frame: pd.DataFrame) -> Source | None:
    source = frame.attrs.get(SOURCE)
    return source if isinstance(source, Source) else None


class Sampling(NamedTuple):
    """How the sampler filled in the blanks of a set of completed tables."""

    cycles: int  # the number of cycles for which the sampler ran
    auxiliary: tuple[Any, ...]  # the names of the auxiliary columns
    cautions: tuple[str, ...]  # what a reader of the pooled results should know


class Completion(_Record):
    """Which of a table's cells were imputed. They are recognised by their rows' labels, while they are unchanged."""

    sampling: Sampling | None
    categorical: set[Any]  # the imputed columns that a formula takes as categories
    of_failures: set[Any]  # the columns that were read, and imputed, for the failures alone
    _columns: dict[Any, tuple[pd.Series, np.ndarray]]  # each completed column, and which of its cells were blank

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        blanks: dict[Any, np.ndarray],
        sampling: Sampling | None,
        categorical: set[Any],
        of_failures: set[Any],
    ) -> Self:
        completion = cls("crjax.imputed_tables")
        completion.sampling = sampling
        completion.categorical = categorical
        completion.of_failures = of_failures
        completion._columns = {name: (frame[name].copy(), blank) for name, blank in blanks.items()}
        return completion

    def recognise(self, frame: pd.DataFrame) -> dict[Any, np.ndarray]:
        """For each column that `frame` still has as it was completed, the rows in which it was blank."""
        blanks = {}
        for name, (column, blank) in self._columns.items():
            if frame.index.equals(column.index):
                positions = np.arange(len(frame))
            elif not column.index.is_unique or ((positions := column.index.get_indexer(frame.index)) < 0).any():
                continue
            if name in frame.columns and column.iloc[positions].equals(frame[name]):
                blanks[name] = blank[positions]
        return blanks


def completion_of(frame: pd.DataFrame) -> Completion | None:
    completion = frame.attrs.get(COMPLETION)
    return completion if isinstance(completion, Completion) else None


def numbered_as_shown(frame: pd.DataFrame) -> pd.DataFrame:
    """A table that was just read, indexed as an editor shows it: by line, by a sheet's row, or else from 1."""
    source = source_of(frame)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1) if source is None else source.row_numbers)
