"""The code in the README, the manual, the docstrings and the notebooks runs."""

import doctest
import re
from pathlib import Path

import nbformat
import pytest
from cells import FOLDER, run_notebook
from matplotlib import pyplot
from nbclient import NotebookClient

import sipjax as sip

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(path.stem for path in FOLDER.glob("*.ipynb"))
QUICK_START, TABLES = "1_quick_start", "2_thesis_methods"  # test_published.py runs the second.
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (sip, sip.apps, sip.plot, sip.problems)
    for name in module.__all__
}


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


@pytest.mark.parametrize("name", [name for name in NOTEBOOKS if name not in (QUICK_START, TABLES)])
def test_a_notebook_draws_without_warnings(name):
    run_notebook(name)


def test_the_quick_start_runs_in_a_kernel(monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    stored = nbformat.read(FOLDER / f"{QUICK_START}.ipynb", 4)
    notebook = NotebookClient(stored, timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output for output in outputs if "Warning" in output.get("text", "")]


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example_that_runs(name):
    tests = doctest.DocTestFinder().find(PUBLIC[name], name, globs={})
    assert any(test.examples for test in tests if test.name == name)
    report, runner = [], doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    failures = sum(runner.run(test, out=report.append).failed for test in tests)
    pyplot.close("all")
    assert not failures, "".join(report)


def test_the_reference_has_every_name():
    reference = (ROOT / "docs/api.md").read_text()
    listed = re.findall(r"auto(?:class|function|module):: ([\w.]+)", reference)
    assert {*sip.__all__, "sipjax.apps", "sipjax.plot", "sipjax.problems"} <= set(listed)


def test_every_status_is_explained():
    statuses = (ROOT / "docs/statuses.md").read_text()
    assert all(f"## {status}" in statuses for status in sip.Status)
