"""The code in the README, the manual and the notebooks runs, and speaks of this API."""

import re
from pathlib import Path

import nbformat
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient

import sipjax as sip

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def code_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name
)
def test_a_page_runs_from_top_to_bottom(page):
    names = {}
    for block in code_of(page):
        exec(compile(block, page.name, "exec"), names)
    pyplot.close("all")
    assert names["sip"] is sip
    assert "result" not in names or names["result"].success


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_without_warnings(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = NotebookClient(nbformat.read(path, 4), timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output for output in outputs if "Warning" in output.get("text", "")]


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_covers_every_name_and_status():
    reference = (ROOT / "docs/api.md").read_text()
    for module in (sip, sip.apps, sip.plot, sip.problems):
        assert [name for name in module.__all__ if f"`{name}" not in reference] == []
    statuses = (ROOT / "docs/statuses.md").read_text()
    assert all(f"## {status}" in statuses for status in sip.Status)
