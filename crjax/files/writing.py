"""Writing results: atomically, never over the input, and with no label that a spreadsheet would run."""

import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from crjax.core.errors import DataError
from crjax.files.cells import value_of
from crjax.runtime.atomic import write_whole

StrPath = str | os.PathLike[str]
_MOST_LINKS = 40  # the longest chain of symbolic links that Linux follows
_FORMULA = re.compile(r"[\t\r]|\s*[-=+@＝＋－＠]")  # how a cell starts if a spreadsheet may run it


def write_text(path: StrPath, text: str) -> None:
    """Write UTF-8 text, so that the file is either complete or as it was.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_text(f"{folder}/out.txt", "done")
        ...     Path(folder, "out.txt").read_text()
        'done'
    """
    write_bytes(path, text.encode(errors="replace"))


def check_path(path: Any, *, protect: Iterable[StrPath] = ()) -> None:
    """Refuse a path whose folder does not exist, or that is a file to `protect`. Call it before any long work."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path must name a file, such as 'results.html', not {path!r}.")
    target = os.path.expanduser(path)
    if not os.path.isdir(Path(target).parent):
        raise DataError(f"Cannot write {str(path)!r}: there is no such folder. Choose another place.")
    for source in map(os.path.expanduser, protect if os.path.exists(target) else ()):
        if os.path.exists(source) and os.path.samefile(target, source):
            raise DataError(f"Writing {str(path)!r} would overwrite the input. Choose another name.")


def replaced_file(path: StrPath) -> Path | None:
    """The file that writing here would make or replace. None for a pipe, a device or an open stream."""
    target = os.path.expanduser(path)
    if _descriptor(target) is not None or (os.path.exists(target) and not os.path.isfile(target)):
        return None
    return Path(os.path.realpath(target))


def _descriptor(path: str) -> int | None:
    """The file descriptor that a path such as /dev/stdout stands for, wherever the shell redirected it; or None."""
    for _ in range(_MOST_LINKS):
        folder, name = os.path.split(path)
        if name.isdigit() and os.path.realpath(folder) in ("/dev/fd", f"/proc/{os.getpid()}/fd"):
            return int(name)
        if not os.path.islink(path):
            break
        path = os.path.join(folder, os.readlink(path))
    return None


def write_bytes(path: StrPath, content: bytes) -> None:
    """Write bytes, so that a file is either complete or as it was. A pipe, device or open stream is written into."""
    check_path(path)
    try:
        if (file := replaced_file(path)) is not None:
            write_whole(file, lambda draft: draft.write(content))
        elif (descriptor := _descriptor(os.path.expanduser(path))) is None:
            Path(path).expanduser().write_bytes(content)
        else:  # opening the stream again by name would empty a file that it appends to
            for printed in filter(None, (sys.stdout, sys.stderr)):
                printed.flush()
            with open(descriptor, "wb", closefd=False) as stream:
                stream.write(content)
    except OSError as error:
        raise DataError(f"Cannot write {str(path)!r}: {error.strerror}. Choose another place.") from error


def write_csv(path: StrPath, frame: pd.DataFrame) -> None:
    """Write a table as `write_text` does, with its index if that is named.

    Text that a spreadsheet would take for a formula gets a leading apostrophe. Numbers stay as they are.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_csv(f"{folder}/out.csv", pd.DataFrame({"cause": ["=1+1"], "estimate": [-0.5]}))
        ...     Path(folder, "out.csv").read_text().split()
        ['cause,estimate', "'=1+1,-0.5"]
    """
    write_text(path, csv_text(frame))


def csv_text(frame: pd.DataFrame) -> str:
    """A table as CSV, with its index if that is named, and with no cell that a spreadsheet would run."""
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    columns = [
        column if column.dtype.kind in "biufmM" else column.astype(object).map(_inert) for _, column in frame.items()
    ]
    safe = pd.DataFrame({position: column.array for position, column in enumerate(columns)})
    header = [_inert(str(name)) for name in frame.columns]
    return safe.to_csv(index=False, header=header, lineterminator="\r\n")


def _inert(cell: Any) -> Any:
    """The cell, with an apostrophe in front if it is text that a spreadsheet would take for a formula."""
    return f"'{cell}" if _FORMULA.match(str(cell)) and isinstance(value_of(cell), str) else cell
