"""Output is atomic, spares the input, and is safe to open in a spreadsheet."""

import csv
import os

import pandas as pd
import pytest

from crjax import DataError
from crjax.files.writing import check_path, write_csv, write_text


@pytest.fixture
def source(tmp_path):
    path = tmp_path / "input.csv"
    path.write_text("data")
    return path


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_the_input_is_never_overwritten(source, link):
    target = source
    if link:
        link(source, target := source.with_name("other.csv"))
    with pytest.raises(DataError, match="would overwrite the input"):
        check_path(target, protect=[source.with_name("absent"), source])


def test_the_home_folder_is_known_by_either_name(source, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(source.parent))
    for output, given in ((source, "~/input.csv"), ("~/input.csv", source)):
        with pytest.raises(DataError, match="would overwrite the input"):
            check_path(output, protect=[given])
    write_text("~/out.txt", "done")
    assert source.with_name("out.txt").read_text() == "done"


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs /dev/fd")
def test_an_open_stream_is_added_to_and_not_replaced(source):
    with source.open("a") as log:
        source.with_name("link").symlink_to(f"/dev/fd/{log.fileno()}")
        write_text(f"/dev/fd/{log.fileno()}", ", more")
        write_text(source.with_name("link"), ", and more")
        log.write(", and the end")
    assert source.read_text() == "data, more, and more, and the end"


def test_a_failed_write_leaves_the_old_file_and_nothing_else(source, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(DataError, match="No space left"):
        write_text(source, "new")
    assert [path.read_text() for path in source.parent.iterdir()] == ["data"]


def test_replacing_keeps_permissions(source):
    source.chmod(0o600)
    write_text(source, "é")
    assert (source.read_bytes(), source.stat().st_mode & 0o777) == ("é".encode(), 0o600)


def test_bad_places(tmp_path):
    for path in (tmp_path, tmp_path / "absent" / "out.txt"):
        with pytest.raises(DataError, match="Cannot write"):
            write_text(path, "text")


def test_labels_cannot_become_formulas(tmp_path):
    labels = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t=1", "-1", "a\r=1"]
    frame = pd.DataFrame({"=x": -0.1 - 0.2, "kind": pd.Categorical(labels)}, index=pd.Index(labels, name="cause"))
    write_csv(tmp_path / "out.csv", frame)
    with (tmp_path / "out.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    expected = [f"'{label}" for label in labels[:6]] + labels[6:]
    assert header == ["cause", "'=x", "kind"]
    assert rows == [[label, repr(-0.1 - 0.2), label] for label in expected]
