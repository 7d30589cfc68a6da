"""Runs every example in the README, the docs and the docstrings, and every demo."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import matplotlib
import pennylane as qml
import pytest

import pennylane_qndm

ROOT = Path(__file__).parent.parent
# The examples of qjit.md need Catalyst, and run in an environment of their own.
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

matplotlib.use("Agg")


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if examples(page) and page.name != "qjit.md"],
    ids=lambda page: page.name,
)
def test_examples_in_a_page(page, capsys):
    exec("\n".join(examples(page)), {})
    assert capsys.readouterr().out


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
