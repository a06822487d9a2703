import io
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from numpy.testing import assert_allclose

import crjax
from crjax.display.journal.effects import term_lines
from crjax.display.journal.joint_tests import joint_tests
from crjax.display.journal.numbers import interval, p_value
from crjax.display.names import Names
from crjax.tables import prepare

OUTCOME = crjax.Outcome("years", "status", censored="alive", unknown="unknown")
NASTY = ["=1+1", "<b>x</b> &amp; y", "a|b *c* _d_ `e` [f](g)", r"50% \input{x} $^#~{", "two\nlines", "[α ≥ 2] -- 1"]


@pytest.fixture(scope="module")
def table(trial):
    return trial.assign(arm=np.where(trial.treated == 0, "placebo", np.where(trial.index % 2, "high", "low")))


@pytest.fixture(scope="module")
def cox(table):
    return crjax.cox(table, OUTCOME, "C(arm, contr.treatment('placebo')) + advanced + ns(age, df=2)", variance="robust")


def cells(result):
    """A table's texts, indexed by the lines' keys."""
    return result.to_frame().set_index(list(result.stub))


@pytest.mark.parametrize(
    ("values", "ratio", "text"),
    [
        ((0.551, 0.384, 0.789), True, "0.55 (0.38 to 0.79)"),
        ((1.0012, 0.9991, 1.0033), True, "1.001 (0.999 to 1.003)"),
        ((0.02, 0.0031, 0.13), True, "0.020 (0.003 to 0.130)"),
        ((-0.0412, -0.0561, -0.0263), False, "−0.041 (−0.056 to −0.026)"),
        ((-0.00001, -0.02, 0.02), False, "0.000 (−0.020 to 0.020)"),
        ((12345.6, 11000, 14000), False, "12,346 (11,000 to 14,000)"),
        ((3e-11, 1e-11, 5e-11), False, "3.0e−11 (1.0e−11 to 5.0e−11)"),
        ((40, 12, np.nan), False, "40.0 (12.0 to not reached)"),
        ((40, np.nan, 90), False, "40.0 (no limit to 90.0)"),
        ((40, 12, np.inf), False, "40.0 (12.0 to ∞)"),
        ((-0.05, -0.064, 0.071), False, "−0.05 (−0.06 to 0.07)"),
        ((np.inf, np.nan, np.nan), True, "∞"),
        ((np.nan, np.nan, np.nan), True, "No estimate"),
    ],
)
def test_rounding(values, ratio, text):
    assert interval(*values, ratio=ratio) == text


def test_fixed_decimals():
    assert interval(0.0003, 0.0001, 0.0009, usual=3) == "0.00030 (0.00010 to 0.00090)"
    assert interval(0.5, 0.25, 1, digits=10) == "0.5000000000 (0.2500000000 to 1.0000000000)"


def test_p_values_do_not_round_across_a_level():
    values = [0.0009, 0.004, 0.02, 0.0488, 0.0512, 0.3, 0.999]
    assert list(map(p_value, values)) == ["<0.001", "0.004", "0.02", "0.049", "0.051", "0.30", ">0.99"]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("g + I(x / 10) + log(x)", ["g (b]:c vs a)", "g (d vs a)", "x / 10", "log(x)"]),
        ("C(g, contr.treatment('d'))", ["g (a vs d)", "g (b]:c vs d)"]),
        ("C(g, contr.sum)", ["g (a vs the mean)", "g (b]:c vs the mean)"]),
        ("g:x", ["g × x (a)", "g × x (b]:c)", "g × x (d)"]),
        ("C(k) * `a:b`", ["k (2 vs 1)", "a:b", "k × a:b (2 vs 1)"]),
        ("ns(np.minimum(x, 25) / 10, df=2)", [f"np.minimum(x, 25) / 10 (basis {i})" for i in (1, 2)]),
        ("poly(x, 2) + I(x > 20)", ["x (basis 1)", "x (basis 2)", "x > 20"]),
    ],
)
def test_terms_in_words(formula, expected):
    x = np.arange(1.0, 31)
    data = {"t": x, "c": 1 + x * 0, "g": ["a", "b]:c", "d"] * 10, "x": x, "k": [1, 2] * 15, "a:b": np.sin(x)}
    prepared = prepare(data, crjax.Outcome("t", "c"), formula)
    assert list(map(Names(prepared).whole_term, prepared.terms)) == expected


def test_a_table_has_the_summary_the_counts_and_the_joint_tests(cox, table):
    found, summary = cells(cox.table(level=0.9)), cox.summary(0.9)
    assert found.columns.tolist() == ["Failures", "Hazard ratio (90% CI)", "p"]
    assert found.index[:7].tolist() == [
        ("cancer", *key)
        for key in [
            ("", ""),
            ("arm", ""),
            ("arm", "placebo"),
            ("arm", "high"),
            ("arm", "low"),
            ("advanced", ""),
            ("age", ""),
        ]
    ]
    found = dict(zip(found.index, found.to_numpy().tolist(), strict=True))
    for cause in ("cancer", "cardiovascular", "other"):
        failures = table[table.status == cause]
        assert found[cause, "", ""][0] == str(len(failures))
        assert found[cause, "advanced", ""][0] == str(failures.advanced.sum())
        assert found[cause, "arm", "placebo"] == [str((failures.arm == "placebo").sum()), "Reference", ""]
        line = summary.loc[cause].filter(like="[T.low]", axis=0).iloc[0]
        text = f"{line.ratio:.2f} ({line.ratio_lower:.2f} to {line.ratio_upper:.2f})"
        assert found[cause, "arm", "low"] == [str((failures.arm == "low").sum()), text, p_value(line.p)]
        assert found[cause, "arm", ""][2] == p_value(cox.test("arm", causes=cause).p)
        assert found[cause, "age", ""] == ["", "Spline, 2 df", p_value(cox.test("age", causes=cause).p)]
    assert f"{(table.status == 'unknown').sum()} more" in str(cox.table())


@pytest.mark.slow
def test_each_joint_p_says_what_it_tests(table):
    by_period, differences = (
        crjax.cox(table, OUTCOME, formula, periods=[2, 5], method="cc", variance="robust")
        for formula in ("treated:period", "treated * period")
    )
    for cause in ("cancer", "other"):
        change = ["Any change, 2 df", p_value(differences.test("treated:period", causes=cause).p)]
        found = cells(by_period.table()).iloc[:, 1:].T.to_dict("list")
        any_effect = ["Any effect, 3 df", p_value(by_period.test("treated", causes=cause).p)]
        assert found[cause, "treated × period", ""] == any_effect
        assert found[cause, "treated × period", "change between periods"] == change
        assert cells(differences.table()).iloc[:, 1:].T.to_dict("list")[cause, "treated × period", ""] == change
    assert "'Any effect' tests for no effect in any period" in " ".join(by_period.table().notes)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("arm", ["Any difference, 2 df"]),
        ("C(arm, contr.sum)", ["Any difference, 2 df"]),
        ("arm * age", ["Any interaction, 2 df"]),
        ("age * C(arm, contr.sum)", ["Any interaction, 2 df"]),
        ("age:arm", ["Any effect, 3 df", "Any interaction, 2 df"]),
        ("arm:period", ["Any effect, 6 df", "Any change, 4 df"]),
        ("ns(age, df=2):period", ["Spline, any effect, 6 df", "Any change, 4 df"]),
    ],
)
def test_joint_tests_follow_the_coding(formula, expected, table):
    data = prepare(table, OUTCOME, formula, periods=[2, 5] if "period" in formula else None)
    tests = list(joint_tests(Names(data), term_lines(Names(data), data.terms)[-1].siblings))
    assert [test.short for test in tests] == expected
    assert not any(test.contrasts.sum(axis=1).any() for test in tests[1:])


def test_printed_fits_lead_with_the_table(cox):
    for shown in (str(cox), cox._repr_html_()):
        assert shown.index("Reference") < shown.index("were counted") < shown.index("doubly robust). Standard errors")
        assert "contr.treatment" not in shown


def test_fits_side_by_side(cox, table):
    other = crjax.cox(table[:500], OUTCOME, "arm", variance="robust")
    found = cells(cox.table(others={"crude": other}, terms=["arm", "advanced"], causes="cancer", digits=3))
    assert [name.partition(":")[0] for name in found.columns] == ["dr"] * 3 + ["crude"] * 3
    assert found.loc["cancer", "arm", "placebo"].iloc[1] == found.loc["cancer", "arm", "high"].iloc[4] == "Reference"
    assert found.loc["cancer", "arm", "low"].iloc[4].startswith(f"{other.summary().ratio.iloc[0]:.3f} (")
    assert found.loc["cancer", "advanced", ""].iloc[3:].tolist() == ["", "", ""]


@pytest.mark.slow
def test_a_shared_effect_counts_every_failure(table):
    result = crjax.cox_shared_effect(table, OUTCOME, "treated").table()
    assert result.to_frame().iloc[0].tolist()[:3] == ["All causes", "", str((table.status != "alive").sum())]
    assert "known cause" not in str(result)


def test_an_interaction_without_its_margins(table):
    fit = crjax.additive(table, OUTCOME, "arm:C(advanced)", variance="robust")
    found = fit.table(causes="cancer").to_frame()
    assert found.term.unique().tolist() == ["", "advanced", "arm × advanced"]
    failures = table[(table.status == "cancer") & (table.advanced == 1) & (table.arm == "low")]
    assert found.set_index("level").Failures["low vs high, 1"] == str(len(failures))


def test_a_label_for_a_cause_is_not_one_for_a_category():
    table = {"t": range(1, 9), "c": [1, 2, 2, 1, 0, 1, 2, 1], "k": [1, 2, 1, 2, 1, 2, 2, 1], "n": [2, 1] * 4}
    fit = crjax.additive(table, crjax.Outcome("t", "c"), "C(k)", counts="n", variance="robust")
    found = fit.table(labels={1: "Relapse", ("k", 2): "II", "k": "Stage", "Failures": "Deaths"}).to_frame()
    assert found[["cause", "term", "level", "Deaths"]][2:4].to_numpy().tolist() == [
        ["Relapse", "Stage", "1", "3"],
        ["Relapse", "Stage", "II", "2"],
    ]


@pytest.fixture(scope="module")
def nasty(cox):
    return cox.table(labels=dict(zip(["cancer", "arm", "high", "low", "advanced", "age"], NASTY, strict=True)))


def test_labels_stay_text_in_csv_html_and_markdown(nasty, tmp_path):
    nasty.to_csv(tmp_path / "table.csv")
    read = pd.read_csv(tmp_path / "table.csv", dtype=str, keep_default_na=False)
    assert read.equals(nasty.to_frame().replace("=1+1", "'=1+1"))
    assert read.equals(pd.read_csv(io.StringIO(nasty.to_csv()), dtype=str, keep_default_na=False))
    rendered = MarkdownIt().enable(["table", "strikethrough"]).render(nasty.to_markdown())
    for html in (nasty.to_html(), re.sub("</?strong>", "", rendered)):
        texts = [unescape(cell).strip() for cell in re.findall(r"<t[dh]\b[^>]*>([^<]*)</t[dh]>", html)]
        assert len(texts) == 4 * (1 + len(read))
        assert {label.replace("\n", " ") for label in NASTY} < set(texts)


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="LaTeX is not installed")
def test_latex_compiles_to_the_labels(nasty, tmp_path):
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{nasty.to_latex()}\end{{document}}", "utf-8"
    )
    subprocess.run(
        ["pdflatex", "-halt-on-error", "-no-shell-escape", "t.tex"], cwd=tmp_path, check=True, capture_output=True
    )
    text = subprocess.run(["pdftotext", "-layout", "t.pdf", "-"], cwd=tmp_path, check=True, capture_output=True).stdout
    assert all(part.encode() in text for part in ("<b>x</b> &amp; y", r"50% \input{x} $", "[α ≥ 2] -- 1", "a|b *c*"))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_a_wide_latex_table_fits_the_page(additive, cox, tmp_path):
    wide = additive.table("incidence", newdata={"treated": [1] * 4, "age": [55, 60, 65, 70]}).to_latex()
    wide += cox.table(others={"Additive": additive, "Cox": cox}).to_latex()
    (tmp_path / "t.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{wide}\end{{document}}", "utf-8")
    done = subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, check=True, capture_output=True)
    assert b"Overfull" not in done.stdout


def test_latex_has_no_command_of_the_users(nasty):
    assert r"50\% \textbackslash{}input\{x\} \$\textasciicircum{}\#" in nasty.to_latex()


def test_tables_of_curves(groups, additive):
    found = cells(groups.table(times=[5], digits=3))
    assert found.columns.tolist() == ["treated = 0", "treated = 1"]
    for line in groups.predict("incidence", times=[5]).itertuples():
        assert (
            found.loc[line.cause, "5"].iloc[line.row] == f"{line.estimate:.3f} ({line.lower:.3f} to {line.upper:.3f})"
        )
    ages = pd.DataFrame({"treated": 1, "age": range(60, 65), "unused": range(5)})
    result = additive.table("survival", newdata=ages, times=[2, 4], digits=6)
    assert (result.to_frame().profile[1], result.notes) == ("age = 60", ["For treated = 1."])
    numbers = [float(text.split()[0]) for text in result.to_frame().iloc[:, -1] if text]
    assert_allclose(numbers, additive.predict("survival", ages, [2, 4]).estimate, atol=1e-6)


def test_bad_requests(cox, groups, tmp_path):
    for fit, kind, options, message in [
        (cox, "efects", {}, "Did you mean 'effects'"),
        (cox, None, {"times": [1]}, "cannot use 'times'"),
        (cox, None, {"labels": ["a"]}, "labels must be a dict"),
        (cox, None, {"labels": {"high": "dose", "low": "dose"}}, "the same name"),
        (cox, None, {"terms": "sex"}, "no term 'sex'"),
        (cox, None, {"digits": -1}, "digits must"),
        (cox, None, {"others": [cox]}, "dict from names"),
        (cox, "lives", {}, "needs a family"),
        (groups, "effects", {}, "no effects"),
        (groups, None, {"against": 0}, "Give newdata too"),
        (groups, None, {"labels": {"cancer": "x", "other": "x"}}, "the same name"),
        (groups, "survival", {"causes": "cancer"}, "all causes together"),
    ]:
        with pytest.raises(crjax.DataError, match=message):
            fit.table(kind, **options)
    with pytest.raises(crjax.DataError, match="no such folder"):
        cox.table().to_latex(tmp_path / "absent" / "t.tex")
