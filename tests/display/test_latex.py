"""Labels that LaTeX sets, in tables and in figures."""

import re
import shutil
import subprocess

import matplotlib
import pytest
from matplotlib.texmanager import TexManager

from crjax.display.journal.table import ResultTable
from crjax.display.tex import escaped

LABELS = {
    "θανατος": r"$\theta$$\alpha$$\nu$$\alpha$$\tau$$o$$\varsigma$",
    "Ά": r"$\acute{\mathrm{A}}$",
    "męski": r"m{\fontencoding{T1}\selectfont\k{e}}ski",
    "«a»": r"{\fontencoding{T1}\selectfont\guillemotleft}a{\fontencoding{T1}\selectfont\guillemotright}",
    "10⁹/L": r"10$^{\mathrm{9}}$/L",
    "CO₂": r"CO$_{\mathrm{2}}$",
    "naïve Straße": r"na\"{\i}ve Stra{\ss}e",
    "5% -- 6": r"5\% -{}- 6",
}


def latex(labels):
    return ResultTable.of("Title", ["term"], [([label], ("", "n"), "1") for label in labels]).to_latex()


@pytest.mark.parametrize(("label", "code"), LABELS.items(), ids=range(len(LABELS)))
def test_letters_become_commands(label, code):
    assert code in latex([label])
    assert "XeLaTeX" not in latex([label])


def test_a_table_says_which_letters_need_another_engine():
    comment = latex(["да", "męski"]).splitlines()[1]
    assert comment == "% This table needs XeLaTeX or LuaLaTeX, with fontspec and a font that has: д а"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_every_letter_that_is_converted_prints(tmp_path):
    letters = [chr(code) for code in range(0xA1, 0x2300) if escaped(chr(code)).isascii()]
    table = latex([*LABELS, *("".join(letters[start : start + 30]) for start in range(0, len(letters), 30))])
    (tmp_path / "t.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{table}\end{{document}}", "ascii")
    subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, check=True, capture_output=True)
    assert b"Missing character" not in (tmp_path / "t.log").read_bytes()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", ["forest", "incidence", "missing", "weights", "cox_snell", "time_trend"])
def test_figures_give_latex_nothing_that_it_would_misread(kind, additive, monkeypatch):
    texts = set()
    monkeypatch.setattr(
        TexManager, "get_text_width_height_descent", lambda _, text, *a, **k: texts.add(text) or (9, 9, 1)
    )
    with matplotlib.rc_context({"text.usetex": True}):
        drawn = additive.plot(kind, labels={"cancer": "CO₂ & 5%", "years": "t_0 < 1%", "age": "#"})
        figure = (drawn[0] if kind == "time_trend" else drawn).figure
        figure.get_tightbbox()
    assert any(r"\%" in text for text in texts)
    prose = [re.sub(r"\$.*?\$", "", text) for text in texts]
    assert [text for text in prose if not text.isascii() or re.search(r"(?<!\\)[%&#_<>]", text)] == []
