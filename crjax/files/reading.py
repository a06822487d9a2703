"""Reading a file of any supported form."""

import gzip
import os
import zlib
from pathlib import Path

import pandas as pd

from crjax.core.errors import DataError
from crjax.files.decoding import decode
from crjax.files.delimited import split_text
from crjax.files.excel import read_excel
from crjax.files.grid import build_table
from crjax.files.limits import check_bytes
from crjax.files.notation import Notation
from crjax.files.parquet import read_parquet
from crjax.files.provenance import LINE
from crjax.files.statistical import read_statistical

# The bytes with which each form of file begins.
_SIGNATURES = {
    b"PAR1\x15": "Parquet",
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"HEADER RECORD*******LIB": "SAS transport",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
}
_SUFFIXES = {".dta": "Stata", ".por": "SPSS portable"}  # these have no signature, or none in older versions
# The options that each form takes. A form that is not listed takes only `encoding`.
_OPTIONS = {
    "text": {"sep", "decimal", "thousands", "encoding", "header"},
    "Excel": {"decimal", "thousands", "header", "sheet"},
    "Parquet": set(),
    "SPSS portable": set(),
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    header: int | bool | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read delimited text, or an Excel, Parquet, Stata, SAS or SPSS file.

    The file's format and the options are worked out from its content. A file that could be read in two ways is
    refused, with a message that names the option that settles it. An option that does not apply to the format is an
    error.

    Args:
        path: the name of a local file. A text file may be gzipped.
        sep: the character between the cells of a text file.
        decimal: the decimal mark, "." or ",".
        thousands: the thousands separator, or "" for none.
        encoding: the encoding of the text, such as "cp1250".
        header: the number of lines above the column names, or False if there are no names.
        sheet: the name of a workbook's sheet, or its position from 0. The default is the first visible sheet that is
            not empty.

    Returns:
        A pandas DataFrame. Its `attrs` keep any value labels, and the line or row from which each record of a text
        file or sheet came, so that a later message about a bad cell can name it.

    Raises:
        DataError: the file is absent, damaged, ambiguous or too large, or needs an extra that is not installed.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = Path(folder, "trial.csv").write_text("My trial\\ntime;cause\\n1,5;relapse\\n2;NA\\n")
        ...     read_table(f"{folder}/trial.csv")["time"].tolist()
        [1.5, 2.0]
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_table takes the name of a file, not {type(path).__name__}.")
    if header is True:
        header = 0
    if header is not None and (not isinstance(header, int) or header < 0):
        raise DataError(f"header={header!r} must be the number of lines above the column names, or False.")
    file = Path(os.path.expanduser(path))
    given = {
        "sep": sep,
        "decimal": decimal,
        "thousands": thousands,
        "encoding": encoding,
        "header": header,
        "sheet": sheet,
    }
    try:
        form = _recognise(file)
        for option, value in given.items():
            if value is not None and option not in _OPTIONS.get(form, {"encoding"}):
                raise DataError(f"{option}= does not apply to {form} files. Leave it out.")
        if form == "text":
            names, rows, lines, sep = split_text(decode(_content(file), encoding), sep, header)
            return build_table(names, rows, pd.Index(lines, name=LINE), Notation(decimal, thousands, sep))
        if form == "Excel":
            return read_excel(file, sheet, header, Notation(decimal, thousands))
        return read_parquet(file) if form == "Parquet" else read_statistical(file, form, encoding)
    except OSError as error:
        raise DataError(f"Cannot read {str(path)!r}: {error.strerror}. Check the name and the folder.") from error
    except DataError as error:
        raise DataError(f"Cannot read {str(path)!r}. {error}") from error.__cause__


def _recognise(file: Path) -> str:
    """The file's form, from its first bytes or else from the end of its name."""
    check_bytes(file.stat().st_size)
    if not file.is_file():  # a pipe can be read only once
        return "text"
    with file.open("rb") as stream:
        start = stream.read(32)
    forms = (form for signature, form in _SIGNATURES.items() if start.startswith(signature))
    return next(forms, _SUFFIXES.get(file.suffix.lower(), "text"))


def _content(file: Path) -> bytes:
    """The bytes of a text file, unpacked if it is gzipped."""
    content = bytearray()
    with file.open("rb") as raw:
        stream = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
        try:
            while block := stream.read(1 << 20):
                content += block
                check_bytes(len(content))
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise DataError(f"The gzip archive is damaged ({error}). Copy or export it again.") from error
    return bytes(content)
