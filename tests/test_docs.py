"""The manual's examples run, its links lead somewhere, and it covers the interface."""

import re
import shlex
from pathlib import Path

import pytest

from crjax.cli import main

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md")), *sorted(DOCS.glob("reference/*.md"))]
NOT_RUN = "# Not run: "


def each_of(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.relative_to(ROOT).as_posix())


def text_of(path):
    return path.read_text(encoding="utf-8")


def blocks(page):
    """The language and the code of each fenced block that is not marked as not run."""
    found = re.findall(r"^ *```(.*)\n((?s:.*?))^ *```", text_of(page), re.MULTILINE)
    return [(language, code) for language, code in found if not code.startswith(NOT_RUN)]


def commands(code):
    return code.replace("\\\n", "").splitlines()


def is_an_analysis(command):
    return command.startswith(("crjax fit", "crjax score"))


def examples(page):
    """Its Python blocks and its analyses at the command line, in their order."""
    for language, code in blocks(page):
        if language == "python":
            yield language, code
        elif language == "sh":
            yield from ((language, command) for command in commands(code) if is_an_analysis(command))


@pytest.mark.slow
@each_of([page for page in PAGES if list(examples(page))])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {"__name__": "example"}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            assert main(shlex.split(code)[1:]) == 0
    assert "crjax" in names


@each_of(PAGES)
def test_every_other_example_is_run_by_ci_or_is_marked(page):
    patterns = re.findall(r"run_documented \S+ '(.*)'$", text_of(ROOT / ".ci" / "run"), re.MULTILINE)
    assert {language for language, _ in blocks(page)} <= {"python", "sh", "text", "{eval-rst}"}
    for command in (command for language, code in blocks(page) if language == "sh" for command in commands(code)):
        assert is_an_analysis(command) or any(re.search(pattern, command) for pattern in patterns)


def test_only_the_example_for_slurm_is_python_that_is_not_run():
    (left_out,) = [code for page in PAGES for code in re.findall(f"```python\n{NOT_RUN}(.*?)```", text_of(page), re.S)]
    assert "SLURMCluster" in left_out


@each_of(PAGES)
def test_links_lead_somewhere(page):
    """The site's build checks its own links. These are the same links as they are read in a clone."""
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", text_of(page)):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_index_lists_every_page_and_walkthrough():
    listed = {
        (DOCS / target).resolve() for target in re.findall(r"^\| \[.*?\]\((.*?)\)", text_of(DOCS / "index.md"), re.M)
    }
    assert listed == {
        path.resolve() for path in (*PAGES[1:], *ROOT.glob("notebooks/*.ipynb")) if path.name != "index.md"
    }


def test_every_flag_is_documented(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    flags = set(re.findall(r"--[a-z][a-z-]+", capsys.readouterr().out)) - {"--help"}
    assert flags - set(re.findall(r"--[a-z-]+", text_of(DOCS / "command-line.md"))) == set()
