"""Runs every example in the README, the docs and the docstrings, and every demo."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import pennylane as qml
import pytest

import pennylane_qndm
from docs import examples

ROOT = Path(__file__).parent.parent
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("docs/benchmarks/*.md")),
]
NUMBER = re.compile(r"[-+]?\d[\d,]*\.?\d*(?:e[-+]?\d+)?")


def words(text):
    return NUMBER.sub(" ", text).split()


def numbers(text):
    return [float(number.replace(",", "")) for number in NUMBER.findall(text)]


@pytest.mark.parametrize(
    "page", [p for p in examples.PAGES if "```python" in p.read_text()], ids=lambda page: page.name
)
def test_examples_print_what_the_page_shows(page):
    """After a deliberate change, ``make outputs`` brings the page up to date."""
    shown = page.read_text()
    printed = examples.with_outputs(shown)
    assert "```output" in shown
    assert words(printed) == words(shown)
    assert numbers(printed) == pytest.approx(numbers(shown), rel=1e-3)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text()):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("name", pennylane_qndm.__all__)
def test_public_name_is_in_the_manual_and_its_example_runs(name):
    public = getattr(pennylane_qndm, name)
    assert name in (ROOT / "docs/api.md").read_text()
    if not (isinstance(public, type) and issubclass(public, Exception)):
        names = {"qml": qml, **vars(pennylane_qndm)}
        test = doctest.DocTestParser().get_doctest(public.__doc__, names, name, None, None)
        failed, attempted = doctest.DocTestRunner().run(test)
        assert attempted
        assert not failed


@pytest.mark.parametrize("demo", sorted(ROOT.glob("demos/*.py")), ids=lambda demo: demo.stem)
def test_demo_runs_without_our_warnings_and_saves_its_plot(demo, tmp_path):
    (copy := tmp_path / demo.name).write_text(demo.read_text())
    environment = {**os.environ, "MPLBACKEND": "Agg", "PYTHONPATH": str(ROOT)}
    run = subprocess.run([sys.executable, copy], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert not re.search("(Bias|Fallback|Visibility|QNDM)Warning", run.stderr)
    assert (tmp_path / "plots" / f"{demo.stem}.png").stat().st_size
    assert f"demos/{demo.stem}\n" in (ROOT / "docs/index.md").read_text()
    assert "## Output" in examples.demo_page(demo)


def test_citation_has_the_version():
    assert f"version: {pennylane_qndm.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.parametrize("name", pennylane_qndm.__all__)
def test_public_function_says_what_it_returns_and_raises(name):
    public = getattr(pennylane_qndm, name)
    assert f"pennylane_qndm.{name}" in (ROOT / "docs/reference.md").read_text()
    assert isinstance(public, type) or (
        "Returns:" in public.__doc__ and "Raises:" in public.__doc__
    )
