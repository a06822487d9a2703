import base64
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import pytest

import crjax
from crjax.cli import main

FIT = ["fit", "trial.csv", "--time", "years", "--cause", "status", "--censored", "alive", "--unknown", "unknown"]


class Page(HTMLParser):
    """A page's tags, its text, and the text in each of its pictures."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.pictures = set(), "", []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        assert "href" not in dict(attrs)
        if source := dict(attrs).get("src"):
            kind, content = source.split(",")
            assert kind == "data:image/svg+xml;base64"
            self.pictures.append(" ".join(ElementTree.fromstring(base64.b64decode(content)).itertext()))

    def handle_data(self, data):
        self.text += data


def test_report_holds_the_fit_and_changes_no_setting(additive, tmp_path):
    with matplotlib.rc_context({"text.usetex": True}):  # which the report must neither use nor undo
        before = dict(matplotlib.rcParams)
        additive.report(tmp_path / "report.html")
        assert dict(matplotlib.rcParams) == before
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert not page.tags & {"script", "link", "iframe"}
    for expected in ("doubly robust", "(MAR)", crjax.__version__, *(f"{x:.4g}" for x in additive.summary()["se"])):
        assert expected in page.text
    titles = ["Hazard difference", "Cumulative incidence", "without a known cause", "Weight", "Cox–Snell"]
    assert all(title in picture for title, picture in zip(titles, page.pictures, strict=True))
    for path in (tmp_path / "absent" / "report.html", None):
        with pytest.raises(crjax.DataError, match=r"Cannot write|must name a file"):
            additive.report(path)


def test_labels_stay_text(awkward, tmp_path):
    awkward.report(tmp_path / "report.html")
    report = Page((tmp_path / "report.html").read_text("utf-8"))
    for page in (report, Page(awkward._repr_html_())):
        assert not page.tags & {"b", "i"}
        assert "<b>bold</b>" in page.text
        assert awkward.diagnostics["warnings"][-1] in page.text
    for label in ("<b>bold</b>", "$x^$ and $", "_first"):
        assert all(label in picture for picture in report.pictures[:2])


def test_command_line(trial, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    trial.to_csv("trial.csv", index=False)
    before, line = Path("trial.csv").read_bytes(), [*FIT, "--formula", "treated + age", "--level", "0.9"]
    assert main([*line, "--at", "treated=0,age=70", "--at", "treated=1,age=70", "--report", "out.html"]) == 0
    page = Page(Path("out.html").read_text("utf-8"))
    assert "Estimated incidence, with 90% intervals" in page.text
    assert "treated = 1" in page.pictures[1]
    assert "90% pointwise" in page.pictures[1]
    assert main([*line, "--report", "./trial.csv"]) == 2
    assert "overwrite the input" in capsys.readouterr().err
    assert Path("trial.csv").read_bytes() == before


@pytest.mark.slow
def test_demo_survives_a_report_that_cannot_be_written(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("crjax-demo.html").mkdir()  # unlike a read-only folder, this stops root too
    assert main(["demo"]) == 0
    assert "No report was written. Cannot write" in capsys.readouterr().out


@pytest.mark.slow
def test_plotting_libraries_load_only_when_needed():
    script = "import sys, crjax.cli, crjax.simulate; assert not {'matplotlib', 'jinja2'} & set(sys.modules); "
    script += (
        "crjax.nonparametric({'t': [1, 2], 'c': [0, 0]}, crjax.Outcome('t', 'c')).report(__import__('os').devnull); "
    )
    script += "assert 'matplotlib' in sys.modules and 'matplotlib.pyplot' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(crjax.__file__).parents[1])
