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
    """pandas copies attrs at every step, compares them in `concat` and writes them to Parquet as JSON.

    To all of these, and to pickle, a record is one short constant string.
    """

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)


class Source(_Record):
    """Where each row was in a text file or sheet. Rows are recognised by their cells, so they may be moved."""

    places: pd.Index  # the number that an editor shows beside each row, named LINE or SHEET_ROW
    spellings: dict[int, pd.Categorical]  # by position, the text of each column that has twins
    _width: int
    _hashes: np.ndarray

    @classmethod
    def of(cls, frame: pd.DataFrame, places: pd.Index, spellings: dict[int, pd.Categorical]) -> Self:
        source = cls("crjax.read_table")
        source.places, source.spellings = places, spellings
        source._width, source._hashes = frame.shape[1], _hash_rows(frame)
        return source

    def recognise(self, frame: pd.DataFrame) -> np.ndarray:
        """The position that each row of `frame` had when it was read, or -1 where that is not certain."""
        unknown, size = np.full(len(frame), -1), len(self._hashes)
        try:
            hashes = _hash_rows(frame.iloc[:, : self._width])
        except (TypeError, ValueError):  # cells that no text file has, such as sets
            return unknown
        index = self.places if frame.index.name == self.places.name else pd.RangeIndex(size)
        labels = index.get_indexer(frame.index) if frame.index.dtype.kind == "i" else unknown
        may_be_renumbered = len(frame) != size and frame.index.equals(pd.RangeIndex(len(frame)))
        if not may_be_renumbered and (labels >= 0).all() and (self._hashes[labels] == hashes).all():
            return labels
        known = pd.Index(self._hashes)
        if not pd.Index(hashes).isin(known).all():  # once cells are edited, one row may have come to look like another
            return unknown
        single = ~known.duplicated(keep=False)
        return np.append(np.flatnonzero(single), -1)[known[single].get_indexer(pd.Index(hashes))]


def _hash_rows(frame: pd.DataFrame) -> np.ndarray:
    return pd.util.hash_pandas_object(frame, index=False).to_numpy()


def source_of(frame: pd.DataFrame) -> Source | None:
    source = frame.attrs.get(SOURCE)
    return source if isinstance(source, Source) else None


class Sampling(NamedTuple):
    """How some tables were completed."""

    cycles: int
    auxiliary: tuple[Any, ...]
    cautions: tuple[str, ...]  # what a reader of their pooled results should know


class Completion(_Record):
    """Which of a table's cells were imputed. They are recognised by their rows' labels, while they are unchanged."""

    sampling: Sampling | None
    categorical: set[Any]  # the columns that a formula declared so
    of_failures: set[Any]  # those that were read, and imputed, for the failures alone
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
        completion.sampling, completion.categorical, completion.of_failures = sampling, categorical, of_failures
        completion._columns = {name: (frame[name].copy(), blank) for name, blank in blanks.items()}
        return completion

    def recognise(self, frame: pd.DataFrame) -> dict[Any, np.ndarray]:
        """For each column that `frame` still has as it was completed, the rows in which it was blank."""
        found = {}
        for name, (column, blank) in self._columns.items():
            if frame.index.equals(column.index):
                places = np.arange(len(frame))
            elif not column.index.is_unique or ((places := column.index.get_indexer(frame.index)) < 0).any():
                continue
            if name in frame.columns and column.iloc[places].equals(frame[name]):
                found[name] = blank[places]
        return found


def completion_of(frame: pd.DataFrame) -> Completion | None:
    completion = frame.attrs.get(COMPLETION)
    return completion if isinstance(completion, Completion) else None


def numbered_as_shown(frame: pd.DataFrame) -> pd.DataFrame:
    """A table that was just read, indexed as an editor shows it: by line, by a sheet's row, or else from 1."""
    source = source_of(frame)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1) if source is None else source.places)
