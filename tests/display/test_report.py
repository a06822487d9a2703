import base64
import re
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import pytest

import crjax
from crjax.cli import main
from crjax.core.errors import warn
from crjax.display import plots
from crjax.display.journal.numbers import interval
from crjax.display.plots import files
from crjax.display.report import Sections

FIT = ["fit", "trial.csv", "--time", "years", "--cause", "status", "--censored", "alive", "--unknown", "unknown"]


class Page(HTMLParser):
    """A page's tags, its text, and the text in each of its pictures."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.pictures = set(), "", []
        self.headings = re.findall("<h2>(.*?)</h2>", html)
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


def test_report_holds_the_fit_and_changes_no_setting(additive, trial, tmp_path):
    with matplotlib.rc_context({"text.usetex": True}):  # which the report must neither use nor undo
        before = dict(matplotlib.rcParams)
        additive.report(tmp_path / "report.html")
        assert dict(matplotlib.rcParams) == before
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert not page.tags & {"script", "link", "iframe"}
    cells = additive.table().to_frame().iloc[:, -2]
    for expected in (
        "doubly robust",
        "(MAR)",
        crjax.__version__,
        f"For treated = {trial.treated.median():g}, age = 69",
        *cells,
    ):
        assert expected in page.text
    titles = ["Hazard difference", "Cumulative incidence", "without a known cause", "Weight", "Cox–Snell"]
    assert all(title in picture for title, picture in zip(titles, page.pictures, strict=True))
    assert page.headings == [
        *("Estimates", "Curves", "Effects over time", "Missing causes", "Sensitivity to missing at random"),
        *("Fit of the hazards", "Method", "How the data were read"),
    ]
    tilted = additive.sensitivity("other", [2]).query("cause == 'other' and term == 'treated'")
    assert interval(*tilted[["estimate", "lower", "upper"]].iloc[0]) in page.text
    assert f"{additive.test_time_trend()['statistic'].iloc[0]:.2f}" in page.text
    for path in (tmp_path / "absent" / "report.html", None):
        with pytest.raises(crjax.DataError, match=r"Cannot write|must name a file"):
            additive.report(path)


@pytest.mark.slow
def test_a_report_that_compares_arms(additive, tmp_path):
    labels = {("treated", 0): "control", ("treated", 1): "active"}
    additive.report(tmp_path / "report.html", compare="treated", times=[5], labels=labels)
    page, arms = Page((tmp_path / "report.html").read_text("utf-8")), [crjax.Marginal({"treated": x}) for x in (1, 0)]
    for line in additive.contrast("incidence", *arms, [5]).itertuples():
        assert f"{line.estimate:.2f}".replace("-", "−") in page.text.partition("active vs control")[2]
    assert f"{additive.test_groups(test='gray', by='treated').statistic.iloc[0]:.2f}" in page.text
    assert "in all but control" in page.text
    assert "active vs control" in page.pictures[2]
    assert "The curves come from the model" in page.text


@pytest.mark.long
def test_splines_and_masked_sets_are_reported_as_a_reader_needs(trial, tmp_path):
    masked = (trial.index % 3 == 0) & trial.status.isin(["cancer", "cardiovascular"])
    table = trial.assign(status=trial.status.replace("unknown", "other").mask(masked, "cancer|cardiovascular"))
    outcome, formula = crjax.Outcome("years", "status", censored="alive"), "treated + ns(age, df=3)"
    fit = crjax.additive(table, outcome, formula, method="dr", cause_model=formula, variance="robust")
    fit.report(tmp_path / "report.html")
    html = (tmp_path / "report.html").read_text("utf-8")
    page = Page(html)
    sections = {part.partition("<")[0]: Page(part).text for part in html.split("<h2>")[1:]}
    assert not any("basis" in text for text in [page.text, *page.pictures])
    assert "age (spline)3 df" in sections["Missing causes"]
    assert re.search(r"age \(spline\)\d+\.\d\d3", sections["Effects over time"])
    assert f"cause_model: {formula}" in page.text
    assert f"cause_model: {formula}" in str(fit)
    said, tilted = sections["Sensitivity to missing at random"].split("Hazard difference")
    assert "in no masked set: other." in said
    assert [cause in tilted for cause in ("cancer", "cardiovascular", "other")] == [True, True, False]
    assert fit.residuals("cox_snell").min().min() < 0
    assert "Some residuals are negative" in sections["Fit of the hazards"]
    assert "the fitted hazard is negative" in page.pictures[-1]


def test_reports_in_two_threads_leave_nothing_changed(groups, tmp_path, monkeypatch):
    """The second report starts after the first, and ends after it."""
    started = {name: threading.Event() for name in ("first", "second")}
    draw, ended, every = plots.draw, threading.Event(), Sections.all

    def sections(self):
        name = threading.current_thread().name.partition("_")[0]
        warn(f"Only for the {name}.")
        started[name].set()
        assert (started["second"] if name == "first" else ended).wait(120)
        return {"Curves": every(self)["Curves"]}

    def drawn_alone(*arguments, **options):
        with ThreadPoolExecutor(1) as other:
            assert not other.submit(files._DRAWING.acquire, blocking=False).result()
        return draw(*arguments, **options)

    monkeypatch.setattr(Sections, "all", sections)
    monkeypatch.setattr(plots, "draw", drawn_alone)
    before = dict(matplotlib.rcParams), list(warnings.filters), warnings.showwarning
    with ThreadPoolExecutor(1, "first") as one, ThreadPoolExecutor(1, "second") as two:
        first = one.submit(groups.report, tmp_path / "first.html")
        first.add_done_callback(lambda _: ended.set())
        assert started["first"].wait(120)
        two.submit(groups.report, tmp_path / "second.html").result()
        first.result()
    assert (dict(matplotlib.rcParams), warnings.filters, warnings.showwarning) == before
    for name in started:
        assert re.findall("Only for the (.*?)\\.", (tmp_path / f"{name}.html").read_text("utf-8")) == [name]
    with pytest.warns(crjax.CrjaxWarning, match="Later"):
        warn("Later.")


def test_a_check_that_cannot_be_had_costs_a_sentence(additive, tmp_path, monkeypatch):
    def fail(*arguments):
        raise crjax.FitError("No luck.")

    monkeypatch.setattr("crjax.results.trends.test", fail)
    monkeypatch.setattr("crjax.display.plots.files.image", lambda *arguments, **options: b"<svg/>")
    additive.report(tmp_path / "report.html")
    assert "effects over time could not be computed. No luck." in (tmp_path / "report.html").read_text("utf-8")
    for options, message in [
        ({"compare": "arm"}, "does not use a column 'arm'"),
        ({"compare": "age"}, "List the values"),
        ({"compare": {"treated": 2}}, "has no 2"),
        ({"compare": "treated", "newdata": {}}, "Leave out newdata"),
        ({"scale": "ratio"}, "that of a contrast"),
        ({"kind": "forest"}, "no curve 'forest'"),
    ]:
        with pytest.raises(crjax.DataError, match=message):
            additive.report(tmp_path / "other.html", checks=False, **options)
    assert not (tmp_path / "other.html").exists()


@pytest.mark.slow
def test_a_kernel_fit_has_its_checks(trial, tmp_path):
    outcome = crjax.Outcome("years", "status", censored="alive", unknown="unknown")
    crjax.kernel(trial, outcome, "age", bandwidth={"age": 15}).report(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text("utf-8")
    assert all(words in text for words in ("Checks of the working models", "delta = 2", "For age = 69"))


def test_a_formula_that_takes_no_new_data_has_a_report(trial, tmp_path, monkeypatch):
    monkeypatch.setattr("crjax.display.plots.files.image", lambda *arguments, **options: b"<svg/>")
    outcome = crjax.Outcome("years", "status", censored="alive", unknown="unknown")
    crjax.additive(trial, outcome, "treated + age.rank()").report(tmp_path / "report.html", checks=False)
    assert "At the mean of each term" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_labels_stay_text(awkward, tmp_path):
    awkward.report(tmp_path / "report.html")
    assert "would be slow" in (tmp_path / "report.html").read_text("utf-8")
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
    assert (
        main([*line, "--at", "treated=0,age=70", "--at", "treated=1,age=70", "--report", "out.html", "--no-checks"])
        == 0
    )
    page = Page(Path("out.html").read_text("utf-8"))
    assert "Cumulative incidence, with 90% intervals" in page.text
    assert "treated = 1" in page.pictures[1]
    assert "90% pointwise" in page.pictures[1]
    assert main([*line, "--report", "./trial.csv"]) == 2
    assert "overwrite the input" in capsys.readouterr().err
    assert Path("trial.csv").read_bytes() == before


@pytest.mark.slow
def test_demo_survives_a_report_that_cannot_be_written(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("crjax.cli.demo._TRIALS", 2)
    monkeypatch.setattr("crjax.display.report.page", lambda sections: "")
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
