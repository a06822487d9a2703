"""A table of results that is ready to print, and the files that it can be written to."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike

import pandas as pd

from crjax.core.documentation import described
from crjax.display.journal import formats
from crjax.display.names import nested, one_line
from crjax.files.writing import csv_text, write_text

Path = str | PathLike[str] | None
# A column's spanner, which is a heading that it shares with its neighbours or else blank; and its own heading.
Column = tuple[str, str]

_EXPORT = """
Args:
    path: the file to write, in UTF-8. By default nothing is written.

Returns:
    The text if there is no `path`, and otherwise None.
"""


@dataclass(frozen=True, repr=False)
class ResultTable:
    """A table of results as a journal prints it, which `Fit.table` gives. Print it, or export it by a `to_` method.

    Attributes:
        title: the table's title.
        stub: the names of the parts of a line's key, such as "cause", "term" and "level".
        columns: a pair for each column. The first is a heading that it shares with its neighbours, or "", and the
            second is its own heading.
        lines: the text of each line's cells, by the line's key. The key of a heading is the start of the keys under it.
        notes: the sentences below the table.
        corner: the heading over the lines' names.

    Example:
        >>> import crjax
        >>> table = {"t": [1, 2, 3, 4, 5, 6], "c": [1, 1, 1, 0, 1, 1], "arm": ["b", "a", "b", "a", "b", "a"]}
        >>> crjax.cox(table, crjax.Outcome("t", "c"), "arm", variance="robust").table().to_frame().iloc[2].tolist()
        ['1', 'arm', 'a', '2', 'Reference', '']
    """

    title: str
    stub: Sequence[str]
    columns: Sequence[Column]
    lines: Mapping[tuple[str, ...], Sequence[str]]
    notes: Sequence[str] = ()
    corner: str = ""

    @classmethod
    def of(
        cls,
        title: str,
        stub: Sequence[str],
        cells: Iterable[tuple[Sequence[str], Column, str]],
        notes: Iterable[str] = (),
        corner: str = "",
    ) -> "ResultTable":
        """Make a table from its cells. Lines for headings are added, and lines and columns keep their order.

        Args:
            title: the table's title.
            stub: the names of the parts of a line's key. Those past the longest key are dropped.
            cells: each cell's key, its column as a pair of headings, and its text. A cell that is left out is blank.
            notes: the sentences below the table. Empty ones are dropped.
            corner: the heading over the lines' names.

        Returns:
            The table.
        """
        texts = {(tuple(key), column): text for key, column, text in cells}
        columns = list(dict.fromkeys(column for _, column in texts))
        lines = {key: [texts.get((key, column), "") for column in columns] for key in nested(key for key, _ in texts)}
        return cls(
            title, stub[: max(map(len, lines), default=1)], columns, lines, [note for note in notes if note], corner
        )

    def _layout(self) -> formats.Layout:
        keys = list(self.lines)
        # A line is in bold if it is at the top level and has others under it.
        is_heading = [len(next_key) > len(key) == 1 for key, next_key in zip(keys, [*keys[1:], ()], strict=True)]
        lines = [
            formats.Line(one_line(key[-1]), len(key) - 1, bold, self.lines[key])
            for key, bold in zip(keys, is_heading, strict=True)
        ]
        columns = [(one_line(spanner), one_line(heading)) for spanner, heading in self.columns]
        return formats.Layout(
            one_line(self.title), one_line(self.corner), columns, lines, list(map(one_line, self.notes))
        )

    def to_frame(self) -> pd.DataFrame:
        """The table's cells, without its title and notes.

        Returns:
            A DataFrame of text, with a column for each part of a line's key, and then the table's own columns.
        """
        lines = [[*key, *[""] * (len(self.stub) - len(key)), *cells] for key, cells in self.lines.items()]
        return pd.DataFrame(lines, columns=[*self.stub, *map(formats.heading, self.columns)], dtype=str)

    @described(_EXPORT)
    def to_csv(self, path: Path = None) -> str | None:
        """Export the cells of `to_frame` as CSV.

        A label that a spreadsheet would run as a formula gets a leading apostrophe.
        """
        text = csv_text(self.to_frame())
        # Excel misreads a file that is not ASCII unless it starts with a byte order mark.
        return _written(path, text if path is None or text.isascii() else "\ufeff" + text)

    @described(_EXPORT)
    def to_html(self, path: Path = None) -> str | None:
        """Export the table as a fragment of HTML with its own styles, which a word processor opens too."""
        text = formats.html(self._layout())
        return _written(path, text if path is None else f'<meta charset="utf-8">\n{text}')

    @described(_EXPORT)
    def to_latex(self, path: Path = None) -> str | None:
        """Export the table as a LaTeX `table` environment.

        It needs no package, unless a comment in it says that some of its letters need XeLaTeX or LuaLaTeX.
        """
        return _written(path, formats.latex(self._layout()))

    @described(_EXPORT)
    def to_markdown(self, path: Path = None) -> str | None:
        """Export the table as a Markdown pipe table, which GitHub and Pandoc read."""
        return _written(path, formats.markdown(self._layout()))

    def _repr_html_(self) -> str:
        return formats.html(self._layout())

    def __repr__(self) -> str:
        return formats.text(self._layout())


def _written(path: Path, text: str) -> str | None:
    if path is None:
        return text
    write_text(path, text)
    return None
