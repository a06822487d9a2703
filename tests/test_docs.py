"""The manual's examples run, its links lead somewhere, and it covers the interface."""

import re
import shlex
from pathlib import Path

import pytest

from crjax.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if "python" in dict(blocks(page))], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {"__name__": "example"}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in code.replace("\\\n", "").splitlines():
            if language == "sh" and line.startswith("crjax fit"):
                assert main(shlex.split(line)[1:]) == 0
    assert "crjax" in names


def test_only_the_example_for_slurm_is_not_run():
    fenced = r"^ *```(\w+)\n(.*?)^ *```"
    found = [block for page in PAGES for block in re.findall(fenced, page.read_text(encoding="utf-8"), re.M | re.S)]
    run = [block for page in PAGES for block in blocks(page)]
    (left_out,) = [code for language, code in found if language.startswith("py") and (language, code) not in run]
    assert "SLURMCluster" in left_out


@every_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text(encoding="utf-8")] == []


def test_every_flag_is_documented(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    flags = set(re.findall(r"--[a-z][a-z-]+", capsys.readouterr().out)) - {"--help"}
    assert (
        flags - set(re.findall(r"--[a-z-]+", (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8"))) == set()
    )
