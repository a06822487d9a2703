"""A table as plain text, HTML, LaTeX and Markdown. In each, a label can only ever be text."""

import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from html import escape
from itertools import groupby
from typing import NamedTuple

from crjax.display.tex import escaped
from crjax.display.text import WIDTH


class Line(NamedTuple):
    """One line of a table, whose name is indented by its `depth`."""

    name: str
    depth: int
    bold: bool
    cells: Sequence[str]


class Layout(NamedTuple):
    """A table as every format takes it, in which no text has a line break."""

    title: str
    corner: str  # the heading over the lines' names
    columns: Sequence[tuple[str, str]]  # each column's spanner, which it may share with neighbours, and its heading
    lines: Sequence[Line]
    notes: Sequence[str]

    @property
    def spans(self) -> list[tuple[str, int]]:
        """The spanners above the columns' headings, and how many columns each covers; none if all are blank."""
        spans = [(spanner, len(list(run))) for spanner, run in groupby(spanner for spanner, _ in self.columns)]
        return spans if any(spanner for spanner, _ in spans) else []

    def widths(self, pieces: Callable[[str], Iterable[str]] = lambda text: [text]) -> list[int]:
        """The least width in letters of the lines' names and of each column.

        A cell may be broken into `pieces`, and a heading at any space.
        """
        rows = [["  " * line.depth + line.name, *line.cells] for line in self.lines]
        headings = [self.corner, *(own_heading for _, own_heading in self.columns)]
        return [
            max(map(_width, [*own_heading.split(), "", *(part for text in column for part in pieces(text))]))
            for own_heading, *column in zip(headings, *rows, strict=True)
        ]


def heading(column: tuple[str, str]) -> str:
    """A column's spanner and heading together, for a format with one line of headings."""
    return ": ".join(filter(None, column))


def _width(label: str) -> int:
    """The columns that a label takes in a terminal: none for a combining mark, and two for a wide East Asian letter."""
    return sum(0 if unicodedata.combining(x) else 1 + (unicodedata.east_asian_width(x) in "WF") for x in label)


def text(table: Layout) -> str:
    """The table as plain text in columns, with no symbol that a Windows console lacks unless a label has it."""

    def simple(cell: str) -> str:
        return cell.replace("−", "-").replace("∞", "inf")

    lines = [[table.corner, *(simple(own_heading) for _, own_heading in table.columns)]]
    lines += [["  " * line.depth + line.name, *map(simple, line.cells)] for line in table.lines]
    widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
    spanner_line = ""
    last = 0
    for name, count in table.spans:
        room = sum(widths[last + 1 : last + count + 1]) + 3 * (count - 1)
        last += count
        widths[last] += max(0, _width(name) - room)
        spanner_line += "   " + simple(name) + " " * (room - _width(name))
    rows = [" " * widths[0] + spanner_line] * bool(spanner_line)
    rows += ["   ".join(x + " " * (width - _width(x)) for x, width in zip(line, widths, strict=True)) for line in lines]
    wrapped = [textwrap.fill(simple(words), WIDTH) for words in (table.title, " ".join(table.notes))]
    return "\n".join(filter(None, [wrapped[0], *map(str.rstrip, rows), wrapped[1]]))


def html(table: Layout) -> str:
    """The table as HTML. Styles are inline and indents are spaces, so that they survive in a word processor."""

    def cell(tag: str, content: str, style: str = "", attributes: str = "") -> str:
        style = f"text-align:left;vertical-align:top;padding:.15em .6em;{style}"
        return f'<{tag}{attributes} style="{style}">{escape(content)}</{tag}>'

    def row(cells: Iterable[str]) -> str:
        return f"<tr>{''.join(cells)}</tr>"

    rule = "border-bottom:1px solid #888;"
    head = []
    if table.spans:
        spans = (cell("th", spanner, rule * bool(spanner), f' colspan="{count}"') for spanner, count in table.spans)
        head.append(row([cell("td", ""), *spans]))
    headings = (cell("th", own_heading, rule, ' scope="col"') for _, own_heading in table.columns)
    head.append(row([cell("th", table.corner, rule), *headings]))
    body = []
    # Intervals are kept on one line, unless the table would then be too wide.
    nowrap = "white-space:nowrap;" * (sum(table.widths()[1:]) <= 90)
    for line in table.lines:
        name = cell("th" if line.bold else "td", "\N{EM SPACE}" * line.depth + line.name)
        body.append(row([name, *(cell("td", x, nowrap) for x in line.cells)]))
    return "\n".join(
        [
            # These classes keep Jupyter from reading a label's dollar signs as mathematics.
            '<div class="crjax-table tex2jax_ignore mathjax_ignore">',
            f'<table style="border-collapse:collapse;border-top:1px solid #888;{rule}">',
            f'<caption style="caption-side:top;text-align:left;font-weight:600">{escape(table.title)}</caption>',
            f"<thead>{''.join(head)}</thead>",
            "<tbody>",
            *body,
            "</tbody></table>",
            *[f'<p style="font-size:.88em">{escape(" ".join(table.notes))}</p>'] * bool(table.notes),
            "</div>\n",
        ]
    )


def latex(table: Layout) -> str:
    """The table as LaTeX, with a comment that names any letters that pdfLaTeX cannot print."""
    opening, body = _environment(table).split("\n", 1)
    if foreign := " ".join(dict.fromkeys(letter for letter in body if not letter.isascii())):
        opening += f"\n% This table needs XeLaTeX or LuaLaTeX, with fontspec and a font that has: {foreign}"
    return f"{opening}\n{body}"


def _environment(table: Layout) -> str:
    """The `table` environment. A table that is too wide for a page gets smaller type, and columns that wrap."""
    headings = [table.corner, *(own_heading for _, own_heading in table.columns)]
    wide = (
        sum(max(width, _width(own_heading)) + 3 for width, own_heading in zip(table.widths(), headings, strict=True))
        > 80
    )
    size = r"\small"
    column_spec = "l" * len(headings)
    if wide:  # an interval may then go below its estimate
        widths = [min(width, 20) + 2 for width in table.widths(lambda text: re.split(r" (?=\()", text))]
        size = (r"\footnotesize" if sum(widths) < 84 else r"\scriptsize") + r"\setlength{\tabcolsep}{2pt}"
        column_spec = "".join(rf"p{{\dimexpr{0.995 * width / sum(widths):.3f}\linewidth-4pt}}" for width in widths)

    def row(cells: Iterable[str]) -> str:
        return " & ".join(r"\raggedright " * wide + cell for cell in cells) + (r" \tabularnewline" if wide else r" \\")

    spans = [
        " & ".join(["", *(rf"\multicolumn{{{count}}}{{l}}{{{escaped(spanner)}}}" for spanner, count in table.spans)])
        + r" \\"
    ]
    body = []
    for line in table.lines:
        name = rf"\textbf{{{escaped(line.name)}}}" if line.bold else escaped(line.name)
        cells = (escaped(cell).replace(" to ", "~to~" if wide else " to ") for cell in line.cells)
        body.append(row([r"\quad " * line.depth + name, *cells]))
    return "\n".join(
        [
            r"\begin{table}",
            rf"\caption{{{escaped(table.title)}}}",
            rf"\centering{size}",
            rf"\begin{{tabular}}{{{column_spec}}}",
            r"\hline",
            *spans * bool(table.spans),
            row(map(escaped, headings)),
            r"\hline",
            *body,
            r"\hline",
            r"\end{tabular}",
            *[rf"\par\smallskip\raggedright\footnotesize {escaped(' '.join(table.notes))}"] * bool(table.notes),
            "\\end{table}\n",
        ]
    )


def _literal(label: str) -> str:
    """A label with a backslash before whatever Markdown would read as markup, a link or a list."""
    return re.sub(r"[\\`*_\[\]<>|&~$#^@{}]|:(?=\S)|(?<=www)\.|^[-+]|(?<=^\d)[.)](?= )", r"\\\g<0>", label)


def markdown(table: Layout) -> str:
    """The table as Markdown. Indents are em spaces, as ordinary spaces are dropped from a cell."""
    rows = [
        [_literal(table.corner), *(_literal(heading(column)) for column in table.columns)],
        [":--"] * (1 + len(table.columns)),
    ]
    for line in table.lines:
        name = f"**{_literal(line.name)}**" if line.bold and line.name else _literal(line.name)
        rows.append(["&emsp;" * line.depth + name, *map(_literal, line.cells)])
    body = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return "\n\n".join(filter(None, [f"**{_literal(table.title)}**", body, _literal(" ".join(table.notes))])) + "\n"
