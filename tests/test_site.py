"""The manual's site has a reference for every public name, needs no network, and is not built with a broken link."""

import html
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import crjax
from tests.public import public

pytest.importorskip("sphinx", reason="the extra `docs` is not installed")
pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]


def build(root, site):
    command = [sys.executable, "-m", "sphinx", "--fail-on-warning", "--quiet", "--conf-dir", "docs", ".", site]
    return subprocess.run(command, cwd=root, capture_output=True, text=True)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    done = build(ROOT, folder)
    assert done.returncode == 0, done.stderr
    return folder


@pytest.fixture(scope="module")
def pages(site):
    return {path: path.read_text(encoding="utf-8") for path in site.rglob("*.html")}


def test_the_reference_has_every_public_name(pages):
    anchors = {anchor for page in pages.values() for anchor in re.findall(r'id="(crjax[\w.]+)"', page)}
    assert {name for name, _ in public()} - anchors == set()


def test_the_reference_explains_each_status(site, pages):
    text = html.unescape(pages[site / "docs" / "reference" / "arrays.html"])
    assert [status.name for status in crjax.Status if status.message[:20] not in text] == []


def test_all_that_a_page_loads_is_in_the_site(pages):
    loaded = r'<(?:script|img|iframe)\b[^>]*\bsrc="([^"?#]+)|<link\b[^>]*\bhref="([^"?#]+)'
    targets = [(path, source or link) for path, page in pages.items() for source, link in re.findall(loaded, page)]
    assert targets
    assert [(path.name, target) for path, target in targets if not (path.parent / target).is_file()] == []


def test_formulas_are_typeset_and_pages_can_be_searched(site, pages):
    assert "<mfrac>" in pages[site / "docs" / "methods.html"]
    assert [path.name for path, page in pages.items() if re.search(r"<m[io]>\\", page)] == []  # an unknown command
    assert "teardown" in (site / "searchindex.js").read_text(encoding="utf-8")


def test_a_broken_link_fails_the_build(tmp_path):
    shutil.copytree(ROOT / "docs" / "site", tmp_path / "docs" / "site")
    shutil.copy(ROOT / "docs" / "conf.py", tmp_path / "docs")
    (tmp_path / "docs" / "index.md").write_text("# Index\n\n[A page](absent.md), and [a heading](index.md#nowhere).\n")
    done = build(tmp_path, tmp_path / "site")
    assert done.returncode != 0
    assert "absent" in done.stderr
    assert "nowhere" in done.stderr
