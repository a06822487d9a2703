"""Delimited text, as people save it, gives the same table as a clean file, or a message that names the cause."""

import gzip

import numpy as np
import pandas as pd
import pytest

from crjax import CrjaxWarning, DataError, read_table
from crjax.files import limits

CLEAN = "time,cause,income,town\n1.5,relapse,12500.25,Zürich\n0.25,None,980,Bern\n12,alive,,Zürich\n"
EXPECTED = pd.DataFrame(
    {
        "time": [1.5, 0.25, 12.0],
        "cause": ["relapse", "None", "alive"],
        "income": [12500.25, 980, np.nan],
        "town": ["Zürich", "Bern", "Zürich"],
    }
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


FORMS = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "decomposed accent": CLEAN.replace("ü", "u\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "semicolon": CLEAN.replace(",", ";"),
    "tab": CLEAN.replace(",", "\t"),
    "pipe": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "decimal comma": GERMAN,
    "quoted decimal comma": "\n".join('"' + line.replace(";", '","') + '"' for line in GERMAN.splitlines()),
    "thousands comma": CLEAN.replace("12500.25", '"12,500.25"'),
    "thousands point": GERMAN.replace("12500", "12.500"),
    "thousands space": GERMAN.replace("12500", "12\u202f500"),
    "thousands apostrophe": CLEAN.replace("12500", "12'500"),
    "full-width digits": CLEAN.replace("980", "９８０"),
    "exponent": CLEAN.replace("980", "9.8E+02"),
    "title": "Trial of 2019, final data\n\n" + CLEAN,
    "padded title": "Trial;;;\nExported;2020-01-31;by me;\n;;;\n" + GERMAN,
    "declared separator": "sep=;\n" + GERMAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,,\n\n"),
    "empty columns": "\n".join(f",{line},," for line in CLEAN.splitlines()),
    "spaces": CLEAN.replace(",", " , "),
    "spaces round quotes": CLEAN.replace("relapse", ' "relapse" '),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    **{f"blank {blank}": CLEAN.replace(",,", f",{blank},") for blank in ("NA", ".", "NULL", "#N/A", "n/a", "NaN", " ")},
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_read_alike(read, form):
    pd.testing.assert_frame_equal(read(FORMS[form]), EXPECTED)


@pytest.mark.parametrize("decimal", [".", ","])
def test_floats_survive_exactly(read, decimal):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.normal(size=500), "b": np.exp(rng.normal(size=500) * 30)})
    pd.testing.assert_frame_equal(read(frame.to_csv(index=False, sep=";", decimal=decimal)), frame, check_exact=True)


def test_other_code_pages_are_guessed_with_a_warning_and_can_be_given(read):
    content = "время,причина\n1,рецидив болезни\n2,смерть от других причин\n3,жив\n".encode("cp1251")
    with pytest.warns(CrjaxWarning, match="read as cp1251"):
        guessed = read(content)
    assert guessed["причина"][2] == "жив"
    pd.testing.assert_frame_equal(read(content, encoding="cp1251"), guessed)


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        *(
            (word, "cp1250")
            for word in ("élő", "műtét", "léčba", "černý", "dzień", "śmierć", "pluća", "recidivă", "żyje")
        ),
        ("širdies mirčių", "cp1257"),
    ],
)
def test_a_code_page_does_not_pass_for_a_western_one(read, word, encoding):
    with pytest.warns(CrjaxWarning, match="give encoding="):
        table = read(f"t,c\n1,{word}\n2,x\n".encode(encoding))
    assert table["c"][0] == word


@pytest.mark.parametrize(
    "words",
    [
        "décès Suède fœtus cœur août brûlure mûr première où",
        "lesões São irmã Covilhã coração mãe",
        "città così più è però",
        "diæt død familiær på",
        "niño año ¿sí?",
        "Rückfall größer",
    ],
)
def test_western_text_is_read_without_a_warning(read, words):
    for cells in (words.split(), *([word] for word in words.split())):
        assert read("".join(["t,c\n", *(f"1,{cell}\n" for cell in cells)]).encode("cp1252"))["c"].tolist() == cells


@pytest.mark.parametrize(
    ("content", "as_point", "as_comma"),
    [
        ("a;b\n1.234;1\n2.500;2\n", 1.234, 1234),
        ("a;b\n1,234;1\n2,500;2\n", 1234, 1.234),
        ('a,b\n"1,234",1\n12,2\n', 1234, 1.234),
        ("a\tb\n1.234\t1\n980\t2\n", 1.234, 1234),
    ],
)
def test_an_ambiguous_mark_is_refused_until_told(read, content, as_point, as_comma):
    with pytest.raises(DataError, match=r"Column 'a'.*'1.234'.*decimal="):
        read(content)
    assert read(content, decimal=".")["a"][0] == read(content, thousands=",")["a"][0] == as_point
    assert read(content, decimal=",")["a"][0] == as_comma


def test_other_columns_settle_an_ambiguous_mark(read):
    assert read("a;b\n1.234;0,5\n")["a"][0] == 1234
    assert read("a;b\n1.234;0.5\n")["a"][0] == 1.234
    assert read("a,b\n1.234,1\n")["a"][0] == 1.234


def test_what_is_not_a_number_stays_text(read):
    table = read('t,set,id,level\n0.5,"1,2",90071992547409931,<5\n1.5,1,90071992547409932,7\n')
    assert table.iloc[0].tolist() == [0.5, "1,2", "90071992547409931", "<5"]


def test_booleans(read):
    table = read("a,b\nTRUE,true\nFALSE,NA\n")
    assert table["a"].tolist() == [True, False]
    assert table["b"].tolist() == [True, pd.NA]


def test_row_names_from_r(read):
    table = read('"time" "cause"\n"1" 2.5 "a b"\n"2" 3 "c"\n')
    assert table[["time", "cause"]].to_numpy().tolist() == [[2.5, "a b"], [3, "c"]]


def test_header_and_separator_can_be_given(read):
    assert read("x,y\ntime,cause\n1,2\n", header=1).columns.tolist() == ["time", "cause"]
    assert read("1,2\n3,4\n", header=False).to_dict("list") == {"column1": [1, 3], "column2": [2, 4]}
    assert read("a:b\n1:2\n", sep=":").to_dict("list") == {"a": [1], "b": [2]}


@pytest.mark.parametrize("footer", ["Source: the registry\n", "Total,,13480.25,\n"])
def test_a_footer_is_left_out_with_a_warning(read, footer):
    with pytest.warns(CrjaxWarning, match="left out"):
        pd.testing.assert_frame_equal(read(CLEAN + footer), EXPECTED)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("a,b\n", {}, "no rows"),
        ("1,2\n3,4\n", {}, "looks like data.*header=False"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", {}, "Line 3 has 2 cells"),
        ("a,b\n1,2\n1,5,2\n3,4\n", {}, "Line 3 has 3 cells"),
        ("a,b\n1,5,2\n2,5,1\n", {}, "Line 2 has 3 cells"),
        ('a,b\n1,2\n3,"x\n4,y\n', {}, "Line 3.*quotation mark"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), {}, "zero bytes"),
        (CLEAN.encode().replace(b"relapse", b"rel\xffpse"), {}, "Line 2 is not valid utf-8"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-20], {}, "damaged"),
        (CLEAN, {"encoding": "ascii"}, "Line 2 is not valid ascii"),
        (CLEAN, {"encoding": "klingon"}, "not known"),
        (CLEAN, {"sheet": 0}, "sheet= does not apply"),
        (CLEAN, {"sep": "::"}, "one character"),
        (CLEAN, {"decimal": ",", "thousands": ","}, "decimal="),
        (CLEAN, {"header": 9}, "header=9"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(DataError, match=message):
        read(content, **options)


def test_absent_file_and_folder(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(DataError, match="Cannot read"):
            read_table(path)


def test_size_limit_holds_after_unpacking(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 1000)
    content = b"a,b\n" + b"1,2\n" * 1000
    for form in (content, gzip.compress(content)):
        with pytest.raises(DataError, match="limit of 1,000 bytes"):
            read(form)
