"""A sheet is read as it is shown, in each kind of workbook: errors, merged and hidden cells, durations and dates."""

import datetime
import struct
import sys
import zipfile
from dataclasses import dataclass

import openpyxl
import pandas as pd
import pytest
import xlwt
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from crjax import CrjaxWarning, DataError
from crjax.files.reading import read_table
from crjax.tables import Outcome, prepare

ERRORS = {"#NULL!": 0, "#DIV/0!": 7, "#VALUE!": 15, "#REF!": 23, "#NAME?": 29, "#NUM!": 36, "#N/A": 42}
ROWS = [["t", "c", "site"], [1, "a", "x"], [2, "b", "y"], [3, "a", "z"]]


@dataclass
class Sheet:
    """A sheet for the writers below, whose rows and columns count from 0."""

    rows: list
    name: str = "Data"
    hidden: bool = False
    chart: bool = False
    merged: tuple = ()  # each range's first row, last row, first column and last column
    hidden_rows: tuple = ()
    hidden_columns: tuple = ()
    shown: str = "General"  # the format of the numbers in the first column

    def cells(self):
        return [(r, c, cell) for r, row in enumerate(self.rows) for c, cell in enumerate(row) if cell is not None]


def write_zip(path, parts):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


def edit_zip(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in content for content in parts.values())
    write_zip(path, {name: content.replace(old, new) for name, content in parts.items()})


def xlsx(path, *sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for sheet in sheets:
        page = book.create_sheet(sheet.name)
        page.sheet_state = "hidden" if sheet.hidden else "visible"
        for row, column, cell in sheet.cells():
            page.cell(row + 1, column + 1, cell).number_format = "General" if column else sheet.shown
        for top, bottom, left, right in sheet.merged:
            page.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
        for row in sheet.hidden_rows:
            page.row_dimensions[row + 1].hidden = True
        for column in sheet.hidden_columns:
            page.column_dimensions["ABC"[column]].hidden = True
    book.save(path)


def xls(path, *sheets):
    book = xlwt.Workbook()
    for sheet in sheets:
        page = book.add_sheet(sheet.name)
        page.visibility = int(sheet.hidden)
        for row, column, cell in sheet.cells():
            if cell in ERRORS:
                page.row(row).set_cell_error(column, ERRORS[cell])
            else:
                page.write(row, column, cell, xlwt.easyxf(num_format_str="General" if column else sheet.shown))
        page.merged_ranges.extend(sheet.merged)
        for row in sheet.hidden_rows:
            page.row(row).hidden = True
        for column in sheet.hidden_columns:
            page.col(column).hidden = True
    book.save(path)


def xlsb(path, *sheets):
    """Write a binary workbook, record by record. The numbers are the format's types of record."""

    def record(kind, body=b""):
        return bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7]) + bytes([len(body)]) + body

    def text(string):
        return struct.pack("<I", len(string)) + string.encode("utf-16-le")

    parts, listed, links = {}, b"", ""
    for number, sheet in enumerate(sheets, 1):
        kind = "chartsheet" if sheet.chart else "worksheet"
        listed += record(156, struct.pack("<2I", sheet.hidden, number) + text(f"rId{number}") + text(sheet.name))
        relation = f"http://schemas.openxmlformats.org/officeDocument/2006/relationships/{kind}"
        links += f'<Relationship Id="rId{number}" Type="{relation}" Target="{kind}s/sheet{number}.bin"/>'
        body = record(129) + record(148, struct.pack("<4I", 0, len(sheet.rows), 0, 2))
        body += b"".join(record(60, struct.pack("<4IH", c, c, 0, 0, 1)) for c in sheet.hidden_columns) + record(145)
        for row, column, cell in sheet.cells():
            body += record(0, struct.pack("<2IH3BI", row, 0, 300, 0, 16 * (row in sheet.hidden_rows), 0, 0))
            place = struct.pack("<2I", column, column == 0)
            if cell in ERRORS:
                body += record(3, place + bytes([ERRORS[cell]]))
            else:
                body += (
                    record(6, place + text(cell))
                    if isinstance(cell, str)
                    else record(5, place + struct.pack("<d", cell))
                )
        body += record(146) + b"".join(record(176, struct.pack("<4I", *merged)) for merged in sheet.merged)
        parts[f"xl/{kind}s/sheet{number}.bin"] = (record(129) if sheet.chart else body) + record(130)
    parts["xl/workbook.bin"] = record(131) + record(143) + listed + record(144) + record(157, bytes(26)) + record(132)
    formats = record(615, struct.pack("<I", 1)) + record(44, struct.pack("<H", 164) + text(sheets[0].shown))
    styles = b"".join(record(47, struct.pack("<2H12x", 0, number)) for number in (0, 164))
    parts["xl/styles.bin"] = formats + record(616) + record(617, struct.pack("<I", 2)) + styles + record(618)
    parts["xl/_rels/workbook.bin.rels"] = f"<Relationships>{links}</Relationships>"
    relation = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/officeDocument"
    link = f'<Relationship Id="rId1" Type="{relation}" Target="xl/workbook.bin"/>'
    write_zip(path, parts | {"_rels/.rels": f"<Relationships>{link}</Relationships>"})


def ods(path, *sheets):
    """Write the least that an OpenDocument spreadsheet needs."""

    def cell_of(cell, spans):
        if cell is None:
            return "<table:table-cell/>"
        kind = "string" if isinstance(cell, str) else f'float" office:value="{cell}'
        error = 'office:string-value="" calcext:value-type="error"' if cell in ERRORS else ""
        return (
            f'<table:table-cell office:value-type="{kind}" {error} {spans}><text:p>{cell}</text:p></table:table-cell>'
        )

    body, collapsed = "", 'table:visibility="collapse"'
    for sheet in sheets:
        spanned = 'table:number-rows-spanned="{}" table:number-columns-spanned="{}"'
        spans = {
            (top, left): spanned.format(bottom - top + 1, right - left + 1) for top, bottom, left, right in sheet.merged
        }
        body += f'<table:table table:name="{sheet.name}" table:style-name="{"hidden" if sheet.hidden else "shown"}">'
        body += "".join(f"<table:table-column {collapsed * (c in sheet.hidden_columns)}/>" for c in range(3))
        for r, row in enumerate(sheet.rows):
            cells = "".join(cell_of(cell, spans.get((r, c), "")) for c, cell in enumerate(row))
            body += f"<table:table-row {collapsed * (r in sheet.hidden_rows)}>{cells}</table:table-row>"
        body += "</table:table>"
    styles = "".join(
        f'<style:style style:name="{name}" style:family="table"><style:table-properties table:display="{shown}"/>'
        "</style:style>"
        for name, shown in (("hidden", "false"), ("shown", "true"))
    )
    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text", "style", "calcext"))
    content = (
        f"<office:document-content {spaces}><office:automatic-styles>{styles}</office:automatic-styles><office:body>"
        f"<office:spreadsheet>{body}</office:spreadsheet></office:body></office:document-content>"
    )
    mimetype = "application/vnd.oasis.opendocument.spreadsheet"
    write_zip(path, {"mimetype": mimetype, "META-INF/manifest.xml": "<manifest/>", "content.xml": content})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "book"


@pytest.fixture(params=[xlsx, xls, xlsb, ods])
def read(request, path):
    def read(*sheets, **options):
        request.param(path, *sheets)
        return read_table(path, **options)

    return read


def test_error_values_are_read_as_in_a_csv_file(read, tmp_path):
    rows = [["t", "c"], [1, "relapse"], [2, None], *([3 + place, error] for place, error in enumerate(ERRORS))]
    pd.DataFrame(rows[1:], columns=rows[0]).to_csv(tmp_path / "same.csv", index=False)
    table = read(Sheet([["other"]], "Notes"), Sheet(rows), sheet="Data")
    pd.testing.assert_frame_equal(table, read_table(tmp_path / "same.csv"))
    counted = prepare(table, Outcome("t", "c", blank="censored"), None).labels.set_index("label")["counted_as"]
    assert counted["#REF!"] != "censored"


def test_an_error_among_numbers_is_refused_with_its_row(read):
    table = read(Sheet([["Trial"], [None], *ROWS, ["#DIV/0!", "a", "x"]]))
    with pytest.raises(DataError, match="'#DIV/0!' in row 7 of the sheet"):
        prepare(table, Outcome("t", "c", censored=()), None)


def test_a_cell_merged_down_a_column_holds_for_each_row(read):
    rows = [
        ["t", "c", "site"],
        [1, "a", "x"],
        [2, "b", None],
        [3, None, None],
        [4, "a", "y"],
        [None] * 3,
        [5, "b", None],
    ]
    table = read(Sheet(rows, merged=[(1, 3, 2, 2), *((4, 5, column, column) for column in range(3))]))
    assert table.fillna("").to_dict("list") == {"t": [1, 2, 3, 4, 5], "c": [*"ab", "", *"ab"], "site": [*"xxxy", ""]}


def test_merged_titles_and_headers(read):
    rows = [["Trial"], ["Outcome", None, "site"], ["t", "c", None], *ROWS[1:]]
    table = read(Sheet(rows, merged=[(0, 0, 0, 2), (1, 1, 0, 1), (1, 2, 2, 2)]))
    assert [table.columns.tolist(), *table.to_numpy().tolist()] == ROWS


def test_cells_merged_across_columns_are_named(read):
    with pytest.warns(CrjaxWarning, match="'B5:C5' are merged"):
        assert read(Sheet([*ROWS, [4, "lost"]], merged=[(4, 4, 1, 2)]))["site"].isna().tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize(
    ("hidden", "message"),
    [({"hidden_rows": [2]}, "filtered out were read too: 3"), ({"hidden_columns": [1]}, "too: 'B'")],
)
def test_hidden_cells_are_read_with_a_warning(read, hidden, message):
    with pytest.warns(CrjaxWarning, match=message):
        assert read(Sheet(ROWS, **hidden)).to_numpy().tolist() == ROWS[1:]


def test_the_first_visible_sheet_is_read(read):
    sheets = Sheet([["code"], [7]], "Lists", hidden=True), Sheet(ROWS)
    assert read(*sheets)["t"].tolist() == [1, 2, 3]
    assert read(*sheets, sheet=0)["code"].tolist() == [7]
    with pytest.warns(CrjaxWarning, match="hidden sheet 'Lists'"):
        assert read(sheets[0], Sheet([]))["code"].tolist() == [7]


def test_a_chart_sheet_is_passed_over(path):
    xlsb(path, Sheet([], "Chart", chart=True), Sheet(ROWS))
    assert read_table(path)["t"].tolist() == [1, 2, 3]
    with pytest.raises(DataError, match="'Chart' is a chart"):
        read_table(path, sheet="chart")


def test_a_formatted_empty_cell_does_not_count_towards_the_size(path):
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append(row)
    book.active["XFD1048576"].number_format = "0.00"
    book.save(path)
    assert read_table(path).to_numpy().tolist() == ROWS[1:]


def test_a_password_is_named(path):
    xls(path, Sheet(ROWS))
    plain = path.read_bytes()
    after_bof = plain.index(b"\x09\x08\x10\0") + 20
    old = plain[:after_bof] + b"\x2f\0" + plain[after_bof + 2 :]
    new = plain.replace("Workbook".ljust(17, "\0").encode("utf-16-le"), "EncryptedPackage\0".encode("utf-16-le"))
    ods(path, Sheet(ROWS))
    edit_zip(path, b"<manifest/>", b"<manifest><manifest:encryption-data/></manifest>")
    for content in (path.read_bytes(), old, new):
        path.write_bytes(content)
        with pytest.raises(DataError, match="has a password"):
            read_table(path)


def test_an_xls_file_is_read_with_a_warning_without_olefile(path, monkeypatch):
    xls(path, Sheet(ROWS))
    monkeypatch.setitem(sys.modules, "olefile", None)
    with pytest.warns(CrjaxWarning, match="pip install olefile"):
        assert read_table(path)["t"].tolist() == [1, 2, 3]


def test_a_malformed_sheet_is_read_with_a_warning(path):
    xlsx(path, Sheet(ROWS, hidden_rows=[1]))
    edit_zip(path, b"<sheetPr>", b"<sheetPr>\x01")
    with pytest.warns(CrjaxWarning, match="'Data' is malformed"):
        assert read_table(path).to_numpy().tolist() == ROWS[1:]


@pytest.mark.parametrize("stored", [b"<v />", b"<v>0</v>"])
def test_a_formula_without_a_result_is_not_a_blank(path, stored):
    xlsx(path, Sheet([*ROWS, [4, "a", "=C2"]]))
    edit_zip(path, b"<v />", stored)
    with pytest.warns(CrjaxWarning, match="no results for the formulas in 'C5'"):
        assert read_table(path)["site"][3] == "#FORMULA!"


def test_a_formula_with_a_result_gives_it(path):
    xlsx(path, Sheet([*ROWS, ["=2+2", "a", '=""']]))
    edit_zip(path, b"<f>2+2</f><v />", b"<f>2+2</f><v>4</v>")
    edit_zip(path, b'<c r="C5">', b'<c r="C5" t="str">')
    assert read_table(path).fillna("").iloc[3].tolist() == [4, "a", ""]


@pytest.mark.parametrize("from_1904", [False, True])
@pytest.mark.parametrize("formats", [["[h]:mm"] * 4, ["h:mm"] * 4, ["h:mm", "[h]:mm:ss", "[mm]:ss", "[h]:mm"]])
def test_durations_and_dates_in_both_calendars(path, formats, from_1904):
    book, hours = openpyxl.Workbook(), [5.5, 30, 48, 2000]
    if from_1904:
        book.epoch = CALENDAR_MAC_1904
    book.active.append(["t", "c", "day", "clock"])
    for row, (length, shown) in enumerate(zip(hours, formats, strict=True), 2):
        book.active.append([length / 24, 1, datetime.date(2020, 3, row), datetime.time(row, 30)])
        book.active.cell(row, 1).number_format = shown
    book.save(path)
    table = read_table(path)
    assert prepare(table, Outcome("t", "c", censored=(), unit="hours"), None).time.tolist() == hours
    assert table.loc[0, ["day", "clock"]].tolist() == ["2020-03-02", "02:30:00"]


@pytest.mark.parametrize("write", [xlsx, xls, xlsb])
@pytest.mark.parametrize("shown", ["h:mm", "hh:mm:ss;@", 'h" hours and "mm'])
@pytest.mark.parametrize("days", [[0.5, 1, 2], [1.5, 2.5], [0.5, 60.5, 59.5, 60], [0.25, -0.5], [400.1, 1.01, 1 / 3]])
def test_durations_under_a_clocks_format_are_the_stored_numbers(path, write, shown, days):
    write(path, Sheet([["t", "c"], *([length, 1] for length in days), [None, 1]], shown=shown))
    found = read_table(path)["t"] / pd.Timedelta(days=1)
    assert found.tolist() == pytest.approx([*days, float("nan")], abs=1e-10, nan_ok=True)


@pytest.mark.parametrize("write", [xlsx, xls, xlsb])
@pytest.mark.parametrize(
    ("shown", "stored", "expected"),
    [
        ("yyyy-mm-dd", [1, 2], ["1900-01-01", "1900-01-02"]),
        ("d/m/yy h:mm", [1.5, 2.5], ["1900-01-01 12:00:00", "1900-01-02 12:00:00"]),
        ("h:mm", [43831.5, 43832.25], ["2020-01-01 12:00:00", "2020-01-02 06:00:00"]),
        ("h:mm", [0.5, 0.25], ["12:00:00", "06:00:00"]),
    ],
)
def test_early_dates_moments_and_times_of_day_are_not_durations(path, write, shown, stored, expected):
    write(path, Sheet([["t", "c"], *([value, 1] for value in stored)], shown=shown))
    assert read_table(path)["t"].tolist() == expected


@pytest.mark.parametrize("shown", ["h:mm", "[h]:mm"])
def test_durations_above_a_total_or_a_stray_word(path, shown):
    rows = [["t", "c"], [0.5, 1], [2, 1], [1.25, 1]]
    xlsx(path, Sheet([*rows, ["Total", 3]], shown=shown))
    with pytest.warns(CrjaxWarning, match="taken for a total"):
        assert (read_table(path)["t"] / pd.Timedelta(hours=1)).tolist() == [12, 48, 30]
    xlsx(path, Sheet([*rows, ["lost", 1]], shown=shown))
    with pytest.raises(DataError, match="lost"):
        prepare(read_table(path), Outcome("t", "c", censored=()), None)


def test_durations_in_opendocument(path):
    stored = {11: "PT12H00M00S", 12: "PT24H00M00S", 13: "PT1452H00M00S", 14: "-PT06H00M00S"}
    ods(path, Sheet([["t", "c"], *([number, 1] for number in stored)]))
    for number, length in stored.items():
        edit_zip(path, f'float" office:value="{number}'.encode(), f'time" office:time-value="{length}'.encode())
    assert (read_table(path)["t"] / pd.Timedelta(days=1)).tolist() == [0.5, 1, 60.5, -0.25]


@pytest.mark.parametrize("shown", ["yyyy-mm-dd", "[h]:mm"])
def test_a_date_that_no_calendar_has_is_a_data_error(path, shown):
    xlsx(path, Sheet([["t", "c"], [-1e18, 1]], shown=shown))
    with pytest.raises(DataError, match="not a readable Excel file"):
        read_table(path)


def test_an_xls_file_whose_first_row_is_stated_after_its_last(path):
    xls(path, Sheet(ROWS))
    right, wrong = (struct.pack("<2H2I", 0x200, 14, first, len(ROWS)) for first in (0, 9))
    assert right in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(right, wrong))
    assert read_table(path).to_numpy().tolist() == ROWS[1:]
