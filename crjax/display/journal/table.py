"""A table of results that is ready to print, and the files that it can be written to."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike

import pandas as pd

from crjax.display.journal import formats
from crjax.display.names import nested, one_line
from crjax.files.writing import csv_text, write_text

Path = str | PathLike[str] | None
Column = tuple[str, str]  # what it and its neighbours have in common, if anything; and its own heading


@dataclass(frozen=True, repr=False)
class ResultTable:
    """What `Fit.table` gives. Print it, or export it: each `to_` method writes to `path`, or else returns the text.

    Example:
        >>> import crjax
        >>> table = {"t": [1, 2, 3, 4, 5, 6], "c": [1, 1, 1, 0, 1, 1], "arm": ["b", "a", "b", "a", "b", "a"]}
        >>> crjax.cox(table, crjax.Outcome("t", "c"), "arm", variance="robust").table().to_frame().iloc[2].tolist()
        ['1', 'arm', 'a', '2', 'Reference', '']
    """

    title: str
    stub: Sequence[str]  # what the parts of a line's key are
    columns: Sequence[Column]
    lines: Mapping[tuple[str, ...], Sequence[str]]  # a heading's key is the start of those under it
    notes: Sequence[str] = ()
    corner: str = ""  # the heading over the lines' names

    @classmethod
    def of(
        cls,
        title: str,
        stub: Sequence[str],
        cells: Iterable[tuple[Sequence[str], Column, str]],
        notes: Iterable[str] = (),
        corner: str = "",
    ) -> "ResultTable":
        """From each cell's key, column and text. Headings are added, and lines and columns keep their order."""
        found = {(tuple(key), column): text for key, column, text in cells}
        columns = list(dict.fromkeys(column for _, column in found))
        lines = {key: [found.get((key, column), "") for column in columns] for key in nested(key for key, _ in found)}
        return cls(
            title, stub[: max(map(len, lines), default=1)], columns, lines, [note for note in notes if note], corner
        )

    def _layout(self) -> formats.Layout:
        keys = list(self.lines)
        heads = [len(after) > len(key) == 1 for key, after in zip(keys, [*keys[1:], ()], strict=True)]
        lines = [
            formats.Line(one_line(key[-1]), len(key) - 1, bold, self.lines[key])
            for key, bold in zip(keys, heads, strict=True)
        ]
        columns = [(one_line(over), one_line(own)) for over, own in self.columns]
        return formats.Layout(
            one_line(self.title), one_line(self.corner), columns, lines, list(map(one_line, self.notes))
        )

    def to_frame(self) -> pd.DataFrame:
        """Every cell as text, with a column for each part of a line's name."""
        lines = [[*key, *[""] * (len(self.stub) - len(key)), *cells] for key, cells in self.lines.items()]
        return pd.DataFrame(lines, columns=[*self.stub, *map(formats.heading, self.columns)], dtype=str)

    def to_csv(self, path: Path = None) -> str | None:
        """The cells of `to_frame`. A label that a spreadsheet would run as a formula gets a leading apostrophe."""
        text = csv_text(self.to_frame())
        return _written(path, text if path is None or text.isascii() else "\ufeff" + text)  # or Excel misreads it

    def to_html(self, path: Path = None) -> str | None:
        """A fragment with its own styles, which a word processor opens too."""
        text = formats.html(self._layout())
        return _written(path, text if path is None else f'<meta charset="utf-8">\n{text}')

    def to_latex(self, path: Path = None) -> str | None:
        """A `table` environment, which needs no package, unless a comment in it says that its letters do."""
        return _written(path, formats.latex(self._layout()))

    def to_markdown(self, path: Path = None) -> str | None:
        """A pipe table, as GitHub and Pandoc read them."""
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
